"""How a model is trained. `configs/trainer/default.yaml` explains each setting."""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from omod_torch.guards.arguments import choice, flag, integer, number
from omod_torch.guards.processes import default_device

MODEL, CHECKPOINT, LOGS = "model.safetensors", "last.ckpt", "tensorboard"
"""What a run writes in its folder."""
UNFINISHED = "unfinished.txt"
"""Lies beside a model whose training was stopped before its end, and can go on."""


@dataclass(frozen=True)
class Settings:
    """`sizes.sized` chooses the batch size, the loss and the validation frames left at None."""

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
        for name in ("max_steps", "validate_every", "devices", "num_nodes"):
            object.__setattr__(self, name, integer(f"trainer.{name}", getattr(self, name)))
        sizes = dict.fromkeys(("batch_size", "validation_frames", "subcarriers", "grow"), 1)
        for name, least in (sizes | {"check_frames": 0}).items():
            if getattr(self, name) is not None:
                object.__setattr__(
                    self, name, integer(f"trainer.{name}", getattr(self, name), least)
                )
        object.__setattr__(self, "workers", integer("trainer.workers", self.workers, 0))
        number("trainer.learning_rate", self.learning_rate, 0, above=True)
        number("trainer.llr_weight", self.llr_weight, 0)
        if self.loss is not None and not callable(self.loss):
            choice("trainer.loss", self.loss, ("log_mse", "mse", "cross_entropy"))
        if not callable(self.optimizer):
            choice("trainer.optimizer", self.optimizer, ("adam", "sgd"))
        flag("trainer.pictures", self.pictures)
        if self.learn_thresholds is not None:
            flag("trainer.learn_thresholds", self.learn_thresholds)
        if not callable(self.schedule):
            choice("trainer.schedule", self.schedule, ("cosine", "constant"))
        choice("trainer.accelerator", self.accelerator, ("auto", "cpu", "gpu", "cuda"))
        if self.gradient_clip is not None:
            number("trainer.gradient_clip", self.gradient_clip, 0, above=True)
        for name in ("freeze", "callbacks"):  # one may stand for a list of one
            given = getattr(self, name)
            given = sorted(given, key=str) if isinstance(given, set | frozenset) else given
            listed = given if isinstance(given, list | tuple) else [] if given is None else [given]
            object.__setattr__(self, name, list(listed))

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
