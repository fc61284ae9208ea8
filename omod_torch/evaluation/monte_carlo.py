"""Run detectors on the same frames until there are enough errors.

Frames come in numbered batches, each from its own seed, and are counted in order. So the counts
depend neither on interruptions nor on how many processes share the work.
"""

import functools
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from omod_torch.evaluation.yardsticks import Yardstick
from omod_torch.guards.arguments import integer, number, whole_fields
from omod_torch.guards.memory import require_memory
from omod_torch.link.random import stream
from omod_torch.receivers.scenario import Scenario, Trial, move
from omod_torch.receivers.tally import Tally, count

Counts = dict[float, dict[str, Tally]]
"""By SNR, then by detector."""


@dataclass(frozen=True)
class Plan:
    """`configs/evaluate.yaml` explains each setting."""

    snr_db: Sequence[float] = (-10, -5, 0, 5, 10, 15)
    max_frames: int = 200
    target_errors: int | None = 1000
    min_frames: int = 50
    batch_size: int | None = None
    stop_each: bool = False
    seed: int = 0
    device: str = "cpu"

    def __post_init__(self) -> None:
        given = self.snr_db.tolist() if hasattr(self.snr_db, "tolist") else self.snr_db
        listed = given if isinstance(given, list | tuple | range) else [given]
        snrs = [number("snr_db", snr) + 0.0 for snr in listed]  # adding 0 turns -0 into 0
        if not snrs or len(set(snrs)) < len(snrs):
            raise ValueError(f"snr_db must list one or more different values, got {snrs}")
        object.__setattr__(self, "snr_db", snrs)
        for name in ("max_frames", "min_frames", "target_errors", "batch_size"):
            if getattr(self, name) is not None or name.endswith("frames"):
                object.__setattr__(self, name, integer(name, getattr(self, name)))
        whole_fields(self, seed=0)

    def unfinished(self, tallies: Mapping[str, Tally]) -> list[str]:
        """The detectors that need more frames at this point."""

        def enough(tally: Tally) -> bool:
            errors = tally.block_errors if tally.blocks else tally.bit_errors
            reached = self.target_errors is not None and errors >= self.target_errors
            return tally.frames >= self.max_frames or (reached and tally.frames >= self.min_frames)

        waiting = [name for name, tally in tallies.items() if not enough(tally)]
        if self.stop_each:
            return waiting
        most = max(tally.frames for tally in tallies.values())
        return list(tallies) if waiting else [n for n, t in tallies.items() if t.frames < most]

    def frames_done(self, tallies: Mapping[str, Tally]) -> int:
        """For a progress bar: a finished point counts as `max_frames`."""
        return min(
            (tallies[name].frames for name in self.unfinished(tallies)), default=self.max_frames
        )

    def next(self, tallies: Mapping[str, Tally]) -> list[str]:
        """Those of them that get the next batch: one that is counted anew catches up first."""
        waiting = self.unfinished(tallies)
        least = min((tallies[name].frames for name in waiting), default=0)
        return [name for name in waiting if tallies[name].frames == least]


def check_size(scenario: Scenario, plan: Plan) -> int:
    """The batch size, once it is known to fit in memory."""
    size = min(plan.batch_size or scenario.frames_per_draw(64), plan.max_frames)
    require_memory(
        size * scenario.frame_bytes(), "Evaluation", "Lower batch_size or the system's size."
    )
    return size


@torch.no_grad()
def _measure(scenario: Scenario, detector: nn.Module, trial: Trial) -> Tally:
    def now() -> float:
        if trial.h.is_cuda:
            torch.cuda.synchronize(trial.h.device)
        return time.perf_counter()

    start = now()
    if isinstance(detector, Yardstick):
        return count(scenario, trial, detector.measure(trial.frames), now() - start)
    detect = functools.partial(scenario.detect, detector)
    return count(scenario, trial, detect(trial), now() - start + trial.seconds, detect)


def completed(counts: Counts, names: Iterable[str], plan: Plan) -> Counts:
    """`counts`, with a tally for every detector at every SNR."""
    return {snr: {n: counts.get(snr, {}).get(n, Tally()) for n in names} for snr in plan.snr_db}


def simulate(
    scenario: Scenario, detectors: Mapping[str, nn.Module], plan: Plan, counts: Counts | None = None
) -> Iterator[Counts]:
    """Yield the counts after each round of batches, going on from `counts`.

    Under `torch.distributed` every rank must call this, and every rank gets the same counts.
    """
    size = check_size(scenario, plan)
    rank, ranks = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    counts = completed(counts or {}, detectors, plan)
    cold = set(detectors)
    for snr in plan.snr_db:
        while names := plan.next(counts[snr]):
            done = counts[snr][names[0]].frames + rank * size
            batch = {}
            if done < plan.max_frames:
                generator = stream("evaluation", plan.seed, done // size, snr)
                trial = move(
                    scenario.draw(min(size, plan.max_frames - done), snr, generator), plan.device
                )
                for name in names:
                    if name in cold:  # a first call compiles kernels, and is not timed
                        _measure(scenario, detectors[name], trial)
                        cold.remove(name)
                    batch[name] = _measure(scenario, detectors[name], trial)
            batches: list[Any] = [batch] * ranks
            if ranks > 1:
                dist.all_gather_object(batches, batch)
            tallies = dict(counts[snr])
            for batch in batches:
                if not set(due := plan.next(tallies)) <= set(batch):
                    break
                for name in due:
                    tallies[name] += batch[name]
            counts = counts | {snr: tallies}
            yield counts
