"""Detectors by the names that an evaluation takes."""

from pathlib import Path
from typing import Any

from torch import nn

from omod_torch.detectors.registry import CLASSICAL, LEARNED, build
from omod_torch.evaluation.yardsticks import YARDSTICKS
from omod_torch.guards.arguments import choice
from omod_torch.io import models

WITHOUT_WEIGHTS = CLASSICAL | YARDSTICKS


def by_name(name: str, options: dict[str, Any], experiment: str | None = None) -> nn.Module:
    """A detector without weights, a yardstick, the `experiment`'s shipped model, or a file."""
    if name in WITHOUT_WEIGHTS:
        return build(WITHOUT_WEIGHTS[name], **options).eval()
    shipped = models.shipped_models()
    if name in LEARNED:
        if f"{name}_{experiment}" not in shipped:
            cause = (
                f"No {name} model is shipped for the experiment {experiment}"
                if experiment
                else f"{name} needs weights"
            )
            raise ValueError(
                f"{cause}. Train one and pass it, in a config as checkpoint=PATH; or list one of "
                f"these in detectors: {', '.join(shipped)}"
            )
        return models.load(f"{name}_{experiment}", **options)
    if not Path(name).suffix and not Path(name).is_dir():
        choice("detector", name, [*WITHOUT_WEIGHTS, *LEARNED, *shipped])
    return models.load(name, **options)
