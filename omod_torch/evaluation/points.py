"""Counts as rows of results.csv."""

import math
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from omod_torch.evaluation.results import Row
from omod_torch.evaluation.seeds import Sample, widened
from omod_torch.simulation.scenario import Scenario
from omod_torch.simulation.tally import RATES, Tally, confidence_interval, rate_bound

Key = tuple[str, str, float]
"""A row's run, detector and SNR."""


def key_of(row: Mapping[str, Any]) -> Key:
    return row.get("run") or "", row["detector"], row["snr_db"]


class Point(NamedTuple):
    """What a row is made of: a tally for each seed of a method, on the same frames."""

    tallies: Sequence[Tally]
    trained: bool = False
    """Whether another seed would have given another model."""
    draws: Sequence[tuple[str, int]] = ()
    """Which frames those are: the first so many of each named sequence, in turn."""

    def sample(self, rate: str) -> Sample | None:
        """None for counts of a release that did not keep each frame's errors."""
        logs = [tally.by_frame() for tally in self.tallies]
        errors, first = [log[rate] for log in logs if log is not None], self.tallies[0]
        if len(errors) < len(logs):
            return None
        trials = getattr(first, f"{RATES[rate]}s") / first.frames
        draws = self.draws or [("", first.frames)]
        frames = np.concatenate([(zlib.crc32(x.encode()) << 31) + np.arange(n) for x, n in draws])
        return Sample(np.array(errors, np.float64), trials, self.trained, frames)

    def interval(self, rate: str) -> tuple[float, float] | tuple[None, None]:
        """The 95% interval of `ber`, `ser` or `bler`, for frames and seeds alike."""
        unit, first = RATES[rate], self.tallies[0]
        trials = getattr(first, f"{unit}s")
        if trials and (sample := self.sample(rate)) is not None:
            mean = sample.errors.mean(0)
            return widened(sample, *confidence_interval(mean.sum(), mean @ mean, trials, len(mean)))
        if not trials or rate == "ser":
            return None, None
        errors, squared = getattr(first, f"{unit}_errors"), getattr(first, f"squared_{unit}_errors")
        return confidence_interval(errors, squared, trials, first.frames)


def measures(point: Point) -> Row:
    """The columns of the first release. Counts are summed over the seeds, apart from `frames`."""
    t = sum(point.tallies, Tally())
    low, high = point.interval("ber")
    row: Row = {"frames": point.tallies[0].frames, "bits": t.bits, "bit_errors": t.bit_errors}
    row |= {"ber": t.ber, "ber_low": low, "ber_high": high, "ser": t.symbol_errors / t.symbols}
    row |= {"iterations": t.iterations / t.frames, "ms_per_frame": 1e3 * t.seconds / t.frames}
    row |= {key: getattr(t, key) for key in ("symbol_errors", "frame_errors", "lost_frames")}
    row |= dict.fromkeys(
        ("gmi", "predicted_ber", "blocks", "block_errors", "bler", "bler_low", "bler_high")
    )
    if t.soft_bits:
        row["gmi"] = 1 - t.cross_entropy / t.soft_bits
        row["predicted_ber"] = t.predicted_errors / t.soft_bits
    if t.blocks:
        row |= {"blocks": t.blocks, "block_errors": t.block_errors}
        row["bler"] = t.block_errors / t.blocks
        row["bler_low"], row["bler_high"] = point.interval("bler")
    return row


def additions(point: Point) -> Row:
    """The columns that files of earlier releases may lack. A new measure belongs here.

    `legends.NAMES` has its name on an axis.
    """
    t, seeds = sum(point.tallies, Tally()), len(point.tallies)
    low, high = point.interval("ser")
    return {
        "lost_rate_high": rate_bound(t.lost_frames / seeds, t.frames // seeds),
        "suspect_frames": t.suspect_frames if t.judged_frames == t.frames else None,
        "ser_low": low,
        "ser_high": high,
        "seeds": seeds,
        "ber_best": min(tally.ber for tally in point.tallies),
        "ber_worst": max(tally.ber for tally in point.tallies),
    }


def ebn0_offset_db(scenario: Scenario) -> float:
    """Eb/N0 less the SNR: for a user of average power, per information bit, without the gain."""
    system = scenario.system
    bits = (
        scenario.code.k
        if scenario.code
        else system.used_tones * system.constellation.bits_per_symbol
    )
    return -10 * math.log10(system.users * bits / system.subcarriers)
