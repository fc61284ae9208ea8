"""One failing job of a multirun ends only itself. A summary and the exit status name it."""

import math
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig

from omod_torch.cli.errors import MISTAKES, short_errors

FAILURE = "failed.txt"
"""In a job's folder, since a launcher may run the job in another process or on another machine."""
_failures: list[str] = []


def is_multirun() -> bool:
    return HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN


def run_job(job: Callable[[DictConfig], Any], cfg: DictConfig) -> Any:
    """What `job` returns. A sweeper sees a failed job as one with an infinite score."""
    with short_errors():
        if not is_multirun():
            return job(cfg)
        hydra = HydraConfig.get()
        note = Path(hydra.runtime.output_dir) / FAILURE
        try:
            return job(cfg)
        except Exception as error:
            if not isinstance(error, MISTAKES):
                traceback.print_exc()
            varied = " ".join(x for x in hydra.overrides.task if not x.startswith("output_dir="))
            print(f"error in job {hydra.job.num}: {error}", file=sys.stderr)
            note.parent.mkdir(parents=True, exist_ok=True)
            note.write_text(f"job {hydra.job.num} ({varied}): {error}\n", encoding="utf-8")
            return math.inf


class Summary(Callback):
    """Named in `configs/common.yaml`."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        for note in Path(config.hydra.sweep.dir).glob(f"*/{FAILURE}"):
            note.unlink()

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        notes = sorted(Path(config.hydra.sweep.dir).glob(f"*/{FAILURE}"))
        _failures[:] = [note.read_text(encoding="utf-8") for note in notes]


def exit_if_any_failed() -> None:
    if _failures:
        print(f"{len(_failures)} job(s) failed, and the others have finished:", file=sys.stderr)
        print(*_failures, sep="", end="", file=sys.stderr)
        raise SystemExit(1)
