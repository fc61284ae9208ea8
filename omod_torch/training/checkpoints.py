"""Lightning's checkpoints: when one is written, and how it is read."""

import io
import os
import pickle
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Checkpoint, Timer
from lightning.pytorch.plugins import TorchCheckpointIO

from omod_torch.guards import is_library
from omod_torch.io import models
from omod_torch.io.files import atomic, map_text, without_home

_DATA = (
    r"(collections|datetime|decimal|fractions|pathlib)\.[A-Za-z]+|types\.SimpleNamespace"
    r"|(builtins|__builtin__)\.(set|frozenset|complex|range|slice|bytearray|list|dict|float|int|long)"
    r"|numpy\.(dtype|ndarray)|numpy\._?core\.multiarray\.(scalar|_reconstruct)|_codecs\.encode"
    r"|numpy\.random\.[\w.]*(_ctor|PCG64|MT19937|SeedSequence)|random\.Random"
    r"|torch\._utils\._rebuild_(tensor_v2|parameter)|torch\.(Size|device)"
)
"""What a callback's state may be made of, beside the classes of the callbacks' own modules."""
_PICKLED = "omod_pickled"


class SafeCheckpoints(TorchCheckpointIO):
    """Written atomically, and read without running code that the file names.

    The state of a callback that is more than plain data lies in it as bytes, so that the file opens
    for anyone. Only a run with these `callbacks` unpacks that.
    """

    def __init__(self, callbacks: Sequence[Any]) -> None:
        self.modules = {type(x).__module__ for x in callbacks if not is_library(type(x))}

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        states = without_home(checkpoint.get("callbacks", {}))
        for name, state in states.items():
            data = _to_bytes(state)
            if torch.serialization.get_unsafe_globals_in_checkpoint(io.BytesIO(data)):
                states[name] = {_PICKLED: torch.frombuffer(bytearray(data), dtype=torch.uint8)}
        with atomic(Path(path)) as temporary:
            temporary.write_bytes(_to_bytes(checkpoint | {"callbacks": states}))

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        checkpoint, modules = models.read_checkpoint(Path(path)), self.modules

        class Unpickler(pickle.Unpickler):
            def find_class(self, module: str, name: str) -> Any:
                own = getattr(sys.modules[module], name, None) if module in modules else None
                is_own = isinstance(own, type) and own.__module__ == module
                if not (is_own or re.fullmatch(_DATA, f"{module}.{name}")):
                    raise ValueError(
                        f"A callback keeps a {module}.{name} in {path}, which is not unpickled: "
                        "keep plain data, or a class of the callback's own module"
                    )
                return super().find_class(module, name)

        reader = SimpleNamespace(__name__="pickle", Unpickler=Unpickler)
        for name, state in (states := checkpoint.get("callbacks", {})).items():
            if _PICKLED in state:
                data = io.BytesIO(state[_PICKLED].numpy().tobytes())
                states[name] = torch.load(data, "cpu", reader, weights_only=False)
        checkpoint["callbacks"] = map_text(os.path.expanduser, states)
        return checkpoint


def _to_bytes(value: Any) -> bytes:
    torch.save(value, data := io.BytesIO())  # on a file it would hide a full disk's error
    return data.getvalue()


class Trainer(lightning.Trainer):
    """Callbacks can read `max_steps`, and yet a checkpoint is restored by epochs.

    A trainer that counts steps would end the checkpoint's epoch a second time.
    """

    restoring = False

    @property
    def max_steps(self) -> int:
        return -1 if self.restoring else super().max_steps


class Saver(Checkpoint):
    """Keeps the checkpoint that a run resumes from: after each validation, and at a stop.

    Lightning validates once more when a callback stops it between two validations. The checkpoint
    comes before that, so the run goes on as if it had never stopped.
    """

    def __init__(self, path: Path | None) -> None:
        self.path, self.finished, self._stopping, self._cut = path, False, False, False

    def on_fit_start(self, trainer: Any, *_: Any) -> None:
        trainer.restoring = True  # this is the last callback, and the loops are restored next

    def on_train_batch_end(self, trainer: Any, _: Any, out: Any, batch: Any, index: int) -> None:
        self._stopping |= trainer.should_stop
        # A checkpoint holds no gradients, so a stop waits for the end of an accumulated step.
        whole = not (index + 1) % trainer.accumulate_grad_batches
        trainer.should_stop = self._stopping and whole
        if trainer.should_stop and not trainer.is_last_batch:
            self._cut = True
            self._save(trainer)

    def on_train_epoch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        if not self._cut and not _is_over(trainer):
            self._save(trainer)

    def conclude(self, trainer: lightning.Trainer) -> None:
        """After `fit`, when the callbacks have left the weights as they want them."""
        self.finished = not self._cut and _is_over(trainer)
        if self.finished:
            self._save(trainer)

    def on_save_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.setdefault(models.KEY, {})["finished"] = self.finished
        for callback in trainer.callbacks:
            if isinstance(callback, Timer):  # or it would stop every later call at once
                checkpoint.get("callbacks", {}).pop(callback.state_key, None)

    def _save(self, trainer: lightning.Trainer) -> None:
        if self.path:
            trainer.save_checkpoint(self.path, weights_only=False)


def _is_over(trainer: lightning.Trainer) -> bool:
    """Whether the run is at its end: any other stop leaves it unfinished."""
    spent = trainer.global_step >= trainer.max_steps or trainer.current_epoch == trainer.max_epochs
    early = any(x.stopping_reason.value for x in trainer.early_stopping_callbacks)
    return spent or (trainer.should_stop and early)
