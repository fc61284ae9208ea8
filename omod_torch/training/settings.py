"""How a model is trained. `configs/trainer/default.yaml` explains each setting."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass
from typing import Any

import torch
from torch.nn import Module

from omod_torch.guards import choice, flag, listed, number, set_fields, whole_fields
from omod_torch.guards.environment import default_device
from omod_torch.receivers.channel_prior import ChannelPrior
from omod_torch.simulation import Scenario
from omod_torch.training.frames import narrowed

MODEL, CHECKPOINT, LOGS = "model.safetensors", "last.ckpt", "tensorboard"
"""What a run writes in its folder."""
UNFINISHED = "unfinished.txt"
"""Lies beside a model whose training was stopped before its end, and can go on."""


_NAMED = {"loss": "log_mse mse cross_entropy", "optimizer": "adam sgd"}
_NAMED["schedule"] = "cosine constant"


@dataclass(frozen=True)
class Settings:
    """`sized` chooses the batch size, the loss and the validation frames left at None."""

    max_steps: int = 1200
    batch_size: int = None  # type: ignore[assignment]
    subcarriers: int | None = 64
    loss: str | Callable[..., Any] = None  # type: ignore[assignment]
    llr_weight: float = 1.0
    optimizer: str | Callable[..., Any] = "adam"
    learning_rate: float = 0.015
    schedule: str | Callable[..., Any] = "cosine"
    gradient_clip: float | None = 1.0
    freeze: Sequence[str] = ()
    grow: int | None = None
    learn_thresholds: bool | None = None
    validate_every: int = 200
    validation_frames: int = None  # type: ignore[assignment]
    check_frames: int | None = None
    callbacks: Sequence[Any] = ()
    logger: Any = None
    pictures: bool = True
    accelerator: str = "auto"
    devices: int = 1
    num_nodes: int = 1
    workers: int = 0

    def __post_init__(self) -> None:
        whole_fields(self, "trainer.", max_steps=1, validate_every=1, devices=1, num_nodes=1)
        whole_fields(self, "trainer.", batch_size=1, validation_frames=1, check_frames=0, workers=0)
        whole_fields(self, "trainer.", grow=1)
        if self.subcarriers is not None:
            whole_fields(self, "trainer.", subcarriers=1)
        if self.gradient_clip is not None:
            number("trainer.gradient_clip", self.gradient_clip, 0, above=True)
        number("trainer.learning_rate", self.learning_rate, 0, above=True)
        number("trainer.llr_weight", self.llr_weight, 0)
        flag("trainer.pictures", self.pictures)
        flag("trainer.learn_thresholds", self.learn_thresholds)
        choice("trainer.accelerator", self.accelerator, ("auto", "cpu", "gpu", "cuda"))
        for name, known in _NAMED.items():
            if not callable(given := getattr(self, name)) and (given, name) != (None, "loss"):
                choice(f"trainer.{name}", given, known.split())
        freeze = sorted(self.freeze, key=str) if isinstance(self.freeze, Set) else self.freeze
        set_fields(self, freeze=listed(freeze or ()), callbacks=listed(self.callbacks or ()))

    @property
    def make_optimizer(self) -> Callable[..., Any]:
        kind = self.optimizer
        return kind if callable(kind) else {"adam": torch.optim.Adam, "sgd": torch.optim.SGD}[kind]

    @property
    def sets_rate(self) -> bool:
        """Whether the optimizer takes `learning_rate`, and has no rate of its own."""
        kind = self.make_optimizer
        own = isinstance(kind, functools.partial) and "lr" in kind.keywords
        return "lr" in inspect.signature(kind).parameters and not own

    @property
    def device(self) -> str:
        """The kind that the steps run on."""
        kinds = {"auto": default_device(self.devices), "gpu": "cuda"}
        return kinds.get(self.accelerator, self.accelerator)

    @property
    def parallel(self) -> bool:
        """Whether training runs under DDP."""
        return self.devices * self.num_nodes > 1


SIZES = ("batch_size", "validation_frames")
OPEN = ("loss", *SIZES, "accelerator")
"""The settings that are chosen here when they are None or `auto`."""
_WIDE = {"batch_size": 4, "validation_frames": 64}
_WIDE_TONES = 64  # the shipped models were trained on so many frames of so many tones
_ENOUGH_SYMBOLS = 512  # as a wide frame of 8 users has; more only make a large narrow link slow


def sized(settings: Settings, model: Module, scenario: Scenario, held: dict[str, Any]) -> Settings:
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
    unset = {key: chosen[key] for key in OPEN if getattr(settings, key) in (None, "auto")}
    return dataclasses.replace(settings, **unset)
