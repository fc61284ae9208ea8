"""Keep the settings of a notebook, a terminal or a locale from failing a run."""

import io
import os
import sys
import warnings
from typing import Any


def import_matplotlib() -> None:
    """A notebook exports MPLBACKEND, and matplotlib refuses a back end that is not installed."""
    try:
        import matplotlib  # noqa: F401
    except ValueError:
        for name in [name for name in sys.modules if name.partition(".")[0] == "matplotlib"]:
            del sys.modules[name]
        os.environ.pop("MPLBACKEND", None)
        import matplotlib  # noqa: F401


def new_figure(width: float, height: float) -> Any:
    """A figure that needs no display, and leaves pyplot's state alone."""
    import_matplotlib()
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    class Shown(Figure):
        def _repr_png_(self) -> bytes:
            """A notebook shows it without pyplot."""
            self.savefig(data := io.BytesIO(), format="png")
            return data.getvalue()

    figure = Shown(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def progress_bar(enabled: bool, description: str, total: int, unit: str, initial: int = 0) -> Any:
    """One bar: a widget in a notebook that has widgets, and text elsewhere."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    # A notebook paints what comes on stderr red.
    file = sys.stdout if "ipykernel" in sys.modules else sys.stderr
    return tqdm(
        desc=description, total=total, unit=unit, initial=initial, disable=not enabled, file=file
    )
