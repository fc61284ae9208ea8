"""Where a training works, and whether it starts afresh, goes on or is done."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omod_torch.io import models
from omod_torch.io.files import write_text
from omod_torch.io.runs import folder as runs
from omod_torch.io.runs.record import RECORD, is_requeued
from omod_torch.io.runs.replacing import REPLACEMENT, promote
from omod_torch.training.settings import CHECKPOINT, LOGS, MODEL, UNFINISHED

_OUTPUTS = (UNFINISHED, MODEL, CHECKPOINT, LOGS)


@dataclass(frozen=True)
class Place:
    folder: Path
    """The `output_dir`."""
    work: Path
    """`folder`; or one inside it, so that the model to be overwritten outlives an interruption."""
    afresh: bool

    @staticmethod
    def choose(folder: Path, config: dict[str, Any], overwrite: bool) -> "Place":
        """Every rank comes to the same answer, whether or not the first has begun to write."""
        inside = folder / REPLACEMENT
        begun = [
            work
            for work in (inside, folder)
            if (work / runs.CONFIG).exists() and not runs.unmet(runs.read_config(work), config)
        ]
        # A requeued job repeats its command, and must not overwrite its own progress.
        if overwrite and not any(map(is_requeued, begun)):
            occupied = any((folder / name).exists() for name in (MODEL, CHECKPOINT))
            return Place(folder, inside if occupied else folder, True)
        return Place(folder, inside if inside in begun else folder, False)

    @property
    def finished(self) -> bool:
        held = (self.work / MODEL).exists() and not (self.work / UNFINISHED).exists()
        return held and not self.afresh

    @property
    def resumes(self) -> bool:
        return (self.work / CHECKPOINT).exists() and not self.afresh

    @contextmanager
    def held(self, config: dict[str, Any]) -> Iterator[None]:
        """Hold the folder for this run. A replacement that has finished then takes its place."""
        with ExitStack() as stack:
            if self.work != self.folder:
                stack.enter_context(runs.locked(self.folder))
            before = runs.begun(self.work).get("trainer", {})
            steps = config["trainer"].get("max_steps", 0)
            longer = ["trainer.max_steps"] * (
                self.resumes and before.get("max_steps", steps) < steps
            )
            with runs.claim(self.work, config | {"overwrite": self.afresh}, _OUTPUTS, longer):
                if longer:
                    write_text(self.work / UNFINISHED, f"Training goes on to step {steps}.\n")
                yield
            if self.work != self.folder and not (self.work / UNFINISHED).exists():
                promote(self.folder, (*_OUTPUTS, RECORD, runs.CONFIG))

    def save(self, model: models.Stored, unfinished: str | None) -> None:
        """Write the model. `unfinished` says where its training stopped, if that was early."""
        if unfinished:
            write_text(self.work / UNFINISHED, f"{unfinished}\n")
        models.save(model, self.work / MODEL)
        if not unfinished:
            (self.work / UNFINISHED).unlink(missing_ok=True)
