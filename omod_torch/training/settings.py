"""How a model is trained. `configs/trainer/default.yaml` explains each setting."""

from dataclasses import dataclass

from omod_torch.guards.arguments import choice, integer, number


@dataclass(frozen=True)
class Settings:
    max_steps: int
    batch_size: int
    subcarriers: int | None
    loss: str
    llr_weight: float
    optimizer: str
    learning_rate: float
    schedule: str
    gradient_clip: float | None
    validate_every: int
    validation_frames: int
    accelerator: str
    devices: int
    num_nodes: int
    workers: int

    def __post_init__(self) -> None:
        for name in (
            "max_steps",
            "batch_size",
            "validate_every",
            "validation_frames",
            "devices",
            "num_nodes",
        ):
            integer(f"trainer.{name}", getattr(self, name))
        integer("trainer.workers", self.workers, 0)
        number("trainer.learning_rate", self.learning_rate, 0, above=True)
        number("trainer.llr_weight", self.llr_weight, 0)
        choice("trainer.loss", self.loss, ("log_mse", "mse"))
        choice("trainer.optimizer", self.optimizer, ("adam", "sgd"))
        choice("trainer.schedule", self.schedule, ("cosine", "constant"))
        choice("trainer.accelerator", self.accelerator, ("auto", "cpu", "gpu", "cuda"))
        if self.subcarriers is not None:
            integer("trainer.subcarriers", self.subcarriers)
        if self.gradient_clip is not None:
            number("trainer.gradient_clip", self.gradient_clip, 0, above=True)

    @property
    def parallel(self) -> bool:
        """Whether training runs under DDP."""
        return self.devices * self.num_nodes > 1
