"""Run detectors on the same frames until there are enough errors.

Frames come in numbered batches, each from its own seed, and are counted in order. So the counts
depend neither on interruptions, nor on how many processes share the work, nor on how many batches
a device takes at once.
"""

import functools
import operator
import warnings
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import nn

from omod_torch.evaluation.yardsticks import Yardstick
from omod_torch.guards import flag, listed, number, set_fields, whole_fields
from omod_torch.guards.environment import device_from, now
from omod_torch.guards.memory import device_memory, require_memory
from omod_torch.link import stream
from omod_torch.simd.jit import preparations
from omod_torch.simulation import Scenario, Trial
from omod_torch.simulation.protocol import learned_level
from omod_torch.simulation.tally import Tally, count

Counts = dict[float, dict[str, Tally]]
"""By SNR, then by detector."""
Detectors = Mapping[str, nn.Module]
Methods = Collection[Sequence[str]]
"""Detectors that get the same frames whatever the plan: the seeds of each method."""
_MOST_SNR_DB = 200
"""Either way; beyond it, the noise's variance leaves the range of float32."""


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
    device: str = "auto"

    def __post_init__(self) -> None:
        require_memory(2000 * operator.length_hint(self.snr_db), "So long an snr_db", "List fewer.")
        snrs = [number("snr_db", snr) + 0.0 for snr in listed(self.snr_db)]  # which turns -0 into 0
        if not snrs or len(set(snrs)) < len(snrs):
            raise ValueError(f"snr_db must list one or more different values, got {snrs}")
        if max(map(abs, snrs)) > _MOST_SNR_DB:
            raise ValueError(f"snr_db must lie within ±{_MOST_SNR_DB} dB, got {snrs}")
        whole_fields(self, max_frames=1, min_frames=1, batch_size=1, seed=0)
        if self.target_errors is not None:
            whole_fields(self, target_errors=1)
        set_fields(self, snr_db=snrs, device=device_from(str(self.device)))
        set_fields(self, stop_each=flag("stop_each", self.stop_each))

    def unfinished(self, tallies: Mapping[str, Tally], methods: Methods = ()) -> list[str]:
        """The detectors that need more frames at this point.

        A point that stopped just after a burst would have too high an error rate. So a frame
        counts for at most 1 / `min_frames` of the target, which bounds the bias to about that.
        """

        def enough(tally: Tally) -> bool:
            errors = tally.block_errors if tally.blocks else tally.bit_errors
            target = self.target_errors
            if tally.frames >= self.max_frames or target is None or errors < target:
                return tally.frames >= self.max_frames
            return tally.capped_errors(target / self.min_frames) >= target * (1 - 1e-9)

        def waiting(group: Collection[str]) -> Collection[str]:
            if not all(enough(tallies[name]) for name in group):
                return group
            most = max(tallies[name].frames for name in group)
            return [name for name in group if tallies[name].frames < most]

        groups = (methods or [[name] for name in tallies]) if self.stop_each else [list(tallies)]
        return [name for group in groups for name in waiting(group)]

    def frames_done(self, tallies: Mapping[str, Tally], methods: Methods = ()) -> int:
        """For a progress bar: a finished point counts as `max_frames`."""
        waiting = self.unfinished(tallies, methods)
        return min((tallies[name].frames for name in waiting), default=self.max_frames)

    def next(self, tallies: Mapping[str, Tally], methods: Methods = ()) -> list[str]:
        """Those of them that get the next batch: one that is counted anew catches up first."""
        waiting = self.unfinished(tallies, methods)
        least = min((tallies[name].frames for name in waiting), default=0)
        return [name for name in waiting if tallies[name].frames == least]


def check_size(scenario: Scenario, plan: Plan) -> int:
    """The batch size, once it is known to fit in memory."""
    usual = scenario.frames_per_draw(1024 if scenario.draws else 64)
    size = min(plan.batch_size or usual, plan.max_frames)
    fix = "Lower batch_size or the system's size."
    require_memory(size * scenario.frame_bytes(), "Evaluation", fix, plan.device)
    return size


def draws_per_call(scenario: Scenario, plan: Plan, size: int) -> int:
    """How many draws a detector gets at once: on an accelerator, an eighth of its memory.

    A `batch_size` that the user gave is kept, so that it can be lowered for a small device.
    """
    if plan.batch_size is not None or (device := torch.device(plan.device)).type == "cpu":
        return 1
    return max(1, device_memory(device) // 8 // (size * scenario.frame_bytes()))


def _share(result: Any, rows: slice) -> Any:
    """What is counted of any detector's result, for some of its frames."""

    def part(x: Any) -> Any:
        return x[rows] if isinstance(x, torch.Tensor) and x.dim() else x

    names = ("estimate", "bits", "llr", "iterations", "suspect")
    return SimpleNamespace(**{name: part(getattr(result, name, None)) for name in names})


@torch.no_grad()
def _call(scenario: Scenario, detector: nn.Module, trial: Trial) -> Any:
    if isinstance(detector, Yardstick):
        return detector.measure(trial.frames)
    return scenario.detect(detector, trial)


Result = TypeVar("Result")


class Stopwatch:
    """Makes a call again if it was a task's first, or if it compiled, recorded or warned."""

    def __init__(self, device: str) -> None:
        self._device, self._met = torch.device(device), set[Hashable]()

    def _once(self, call: Callable[[], Result], show: bool) -> tuple[Result, float, bool]:
        with _warned(show) as seen:
            prepared, start = preparations(), now(self._device)
            result = call()
            return result, now(self._device) - start, bool(seen) or preparations() != prepared

    def time(self, task: Hashable, call: Callable[[], Result]) -> tuple[Result, float]:
        """What `call` returns, and its seconds. Calls of one `task` do the same kind of work."""
        result, seconds, disturbed = self._once(call, True)
        disturbed |= task not in self._met
        self._met.add(task)
        for _ in range(2):  # a model may warn in one call, and be recorded in the next
            if disturbed:
                with torch.random.fork_rng(devices=[]):  # later draws do not depend on this
                    _, seconds, disturbed = self._once(call, False)
        return result, seconds


@torch.no_grad()
def _measure(
    scenario: Scenario, detector: nn.Module, whole: Trial, size: int, watch: Stopwatch
) -> list[Tally]:
    """One call on `whole`, and a tally for each draw of `size` frames in it."""
    detect, task = None, (id(detector), len(whole.h))
    result, seconds = watch.time(task, lambda: _call(scenario, detector, whole))
    if not isinstance(detector, Yardstick):
        detect, seconds = functools.partial(scenario.detect, detector), seconds + whole.seconds
    each, tallies = seconds / len(whole.h), []
    for first in range(0, len(whole.h), size):
        trial = whole.rows(rows := slice(first, first + size))
        tallies.append(count(scenario, trial, _share(result, rows), each * len(trial.h), detect))
    return tallies


def _draw(link: Scenario, plan: Plan, snr: float, first: int, size: int, watch: Stopwatch) -> Trial:
    """The batch that starts at frame number `first`."""
    frames = min(size, plan.max_frames - first)

    def draw() -> Trial:
        generator = stream("evaluation", plan.seed, first // size, snr)
        return link.draw(frames, snr, generator, plan.device)

    # The joint receiver works as the frames are drawn, and its time is part of the detectors'.
    return watch.time(("draw", frames), draw)[0] if link.csi.method == "joint" else draw()


@torch.no_grad()
def answers(scenario: Scenario, plan: Plan, detector: nn.Module) -> list[str]:
    """What `detector` makes of a few fixed frames, to four digits: enough to tell a change."""
    link, found = scenario.at_level(learned_level(detector)), []
    for snr in {min(plan.snr_db), max(plan.snr_db)}:
        trial = link.draw(link.frames_per_draw(4), snr, stream("other", 0, 0, snr), plan.device)
        result = _call(link, detector, trial)
        outputs = result.estimate, result.bits, getattr(result, "llr", None), trial.message
        found += [f"{x.abs().sum(dtype=torch.float64):.4g}" for x in outputs if x is not None]
    return found


def completed(counts: Counts, names: Iterable[str], plan: Plan) -> Counts:
    """`counts`, with a tally for every detector at every SNR."""
    return {snr: {n: counts.get(snr, {}).get(n, Tally()) for n in names} for snr in plan.snr_db}


def simulate(
    scenario: Scenario, detectors: Detectors, plan: Plan, counts: Any = None, methods: Methods = ()
) -> Iterator[Counts]:
    """Yield the counts after each round of batches, going on from `counts`.

    Under `torch.distributed` every rank must call this, and every rank gets the same counts.
    A model with a learned level of thresholds gets the same channels, bits and noise at that level.
    """
    size = check_size(scenario, plan)
    rank, ranks = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    counts = completed(counts or {}, detectors, plan)
    watch, span = Stopwatch(plan.device), size * draws_per_call(scenario, plan, size)
    met: dict[str, float] = {}
    levels = {name: learned_level(detector) for name, detector in detectors.items()}
    for snr in plan.snr_db:
        while names := plan.next(counts[snr], methods):
            done = counts[snr][names[0]].frames + rank * span
            firsts = range(done, min(done + span, plan.max_frames), size)
            batches: list[dict[str, Tally]] = [{} for _ in firsts]
            for level in dict.fromkeys(levels[name] for name in names) if firsts else ():
                link = scenario.at_level(level)
                trial = Trial.joined([_draw(link, plan, snr, at, size, watch) for at in firsts])
                for name in (name for name in names if levels[name] == level):
                    if met.get(name, snr) != snr:  # a new SNR may take it down a new path
                        _call(link, detectors[name], trial.rows(slice(1)))
                    met[name] = snr
                    measured = _measure(link, detectors[name], trial, size, watch)
                    for batch, tally in zip(batches, measured, strict=True):
                        batch[name] = tally
            if ranks > 1:
                by_rank: list[Any] = [None] * ranks
                dist.all_gather_object(by_rank, batches)
                batches = [batch for part in by_rank for batch in part]
            tallies = dict(counts[snr])
            for batch in batches:
                if not set(due := plan.next(tallies, methods)) <= set(batch):
                    break
                for name in due:
                    tallies[name] += batch[name]
            counts = counts | {snr: tallies}
            yield counts


@contextmanager
def _warned(show: bool) -> Iterator[list[Any]]:
    """Yields the warnings that pass the user's filters."""
    usual = warnings.showwarning
    seen: list[Any] = []

    def note(message: Any, *place: Any) -> None:
        seen.append(message)
        if show:
            usual(message, *place)

    warnings.showwarning = note  # type: ignore[assignment]
    try:
        yield seen
    finally:
        warnings.showwarning = usual
