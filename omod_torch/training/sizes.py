"""The loss, and how many frames a step and a validation take, where the user has not said."""

import dataclasses
from typing import Any

from torch import nn

from omod_torch.receivers.channel_prior import ChannelPrior
from omod_torch.simulation.scenario import Scenario
from omod_torch.training.frames import narrowed
from omod_torch.training.settings import Settings

SIZES = ("batch_size", "validation_frames")
OPEN = ("loss", *SIZES, "accelerator")
"""The settings that are chosen here when they are None or `auto`."""
_WIDE = {"batch_size": 4, "validation_frames": 64}
_WIDE_TONES = 64  # the shipped models were trained on so many frames of so many tones
_ENOUGH_SYMBOLS = 512  # as a wide frame of 8 users has; more only make a large narrow link slow


def sized(
    settings: Settings, model: nn.Module, scenario: Scenario, held: dict[str, Any]
) -> Settings:
    """`settings` with the `OPEN` ones chosen. Several narrow frames stand for each wide one.

    A run that has begun, with the settings `held`, keeps its accelerator and its sizes.
    """
    links = {"batch_size": narrowed(scenario, settings.subcarriers), "validation_frames": scenario}
    chosen: dict[str, Any] = {"loss": getattr(model, "default_loss", "log_mse")}
    chosen["accelerator"] = held.get("accelerator", settings.device)
    for key, frames in _WIDE.items():
        system = links[key].system
        tones = min(_WIDE_TONES, _ENOUGH_SYMBOLS / system.users)
        follows = held.get(key) != frames and not isinstance(model, ChannelPrior)
        chosen[key] = max(frames, int(frames * tones / system.subcarriers) if follows else 0)
    return dataclasses.replace(
        settings, **{key: chosen[key] for key in OPEN if getattr(settings, key) in (None, "auto")}
    )
