"""Figures and progress bars that work in a terminal, in a notebook and without a display."""

import importlib
import io
from typing import Any

GREEK = {"alpha": "α", "beta": "β", "gamma": "γ", "eta": "η"}


def new_figure(width: float, height: float) -> Any:
    """A figure that needs no display, and leaves pyplot's state alone."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    class Shown(Figure):
        def _repr_png_(self) -> bytes:
            """A notebook shows it without pyplot."""
            self.savefig(data := io.BytesIO(), format="png")
            return data.getvalue()

    return FigureCanvasAgg(Shown(figsize=(width, height), layout="constrained")).figure


def progress_bar(enabled: bool, description: str, total: int, unit: str, initial: int = 0) -> Any:
    from tqdm import tqdm

    return tqdm(desc=description, total=total, unit=unit, initial=initial, disable=not enabled)


def optional(module: str, use: str, packages: str = "") -> Any:
    """A module that only an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"{use} needs {module}: pip install {packages or module}") from error
