"""Where this runs: which process, on which device, with what display and which extras."""

import importlib
import io
import os
import time
from collections.abc import Mapping
from typing import Any

import torch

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


def now(device: torch.device) -> float:
    """In seconds, once `device` has done its work."""
    if device.type in ("cuda", "mps", "xpu"):
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def default_device(count: int = 1) -> str:
    """What `auto` means for `count` processes on this machine: a GPU, if each can have one."""
    count = max(count, int(os.environ.get("LOCAL_WORLD_SIZE", 1)))
    return "cuda" if torch.cuda.is_available() and torch.cuda.device_count() >= count else "cpu"


def draws_on(device: str, asked: object, begun: Mapping[str, Any]) -> str | None:
    """The kind of GPU that makes a run's random numbers, or None for the CPU.

    One seed gives other numbers on each kind. So `auto` keeps those of the config `begun`.
    """
    own = torch.cuda.get_device_name(device) if device.startswith("cuda") else None
    if asked == "auto":
        asked = begun.get("draws") if begun else own
    if asked not in (None, "cpu", own):
        raise ValueError(
            f"draws is {asked!r}, and must be auto, cpu or the name of the GPU in use. A run that "
            "began on another kind of GPU goes on only there, or anew with overwrite=true."
        )
    return own if asked == own else None


def device_from(name: str) -> str:
    """`name`, once it is known to exist. Under torchrun, `cuda` is each rank's own GPU."""
    name = default_device() if name == "auto" else name
    if name == "cuda" and "LOCAL_RANK" in os.environ:
        name = f"cuda:{os.environ['LOCAL_RANK']}"
    try:
        torch.zeros(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise _unavailable(name, error) from error
    return name


def usable_device(device: torch.device | str | int) -> torch.device:
    """`device` with its index, once a tensor can be made there. Unlike `device_from`, no wait."""
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        raise _unavailable(device, error) from error


def _unavailable(device: object, error: Exception) -> ValueError:
    cause = str(error).partition("\n")[0][:200]
    return ValueError(f"The device {device!r} is not available ({cause}): use cpu")


def is_first_process() -> bool:
    """Whether this is rank 0 under torchrun, Slurm or Lightning's own launcher."""
    names = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    return all(os.environ.get(name, "0") == "0" for name in names)
