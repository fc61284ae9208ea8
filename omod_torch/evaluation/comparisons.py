"""`compare` and `snr_at`, from a report's rows."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from omod_torch.evaluation import ratios
from omod_torch.evaluation.points import Key, Point, Row, key_of
from omod_torch.evaluation.ratios import Estimate
from omod_torch.guards import choice, number
from omod_torch.simulation import RATES

Curves = dict[tuple[str, str], dict[float, Row]]
"""By run and detector, then by rising SNR."""


def curves_of(rows: Sequence[Row]) -> Curves:
    curves: Curves = {key_of(row)[:2]: {} for row in rows}
    for row in sorted(rows, key=lambda row: row["snr_db"]):
        curves[key_of(row)[:2]][row["snr_db"]] = row
    return curves


def _estimate(row: Row, rate: str) -> ratios.Estimate:
    values = [row.get(rate + end) for end in ("", "_low", "_high")]
    if None in values:
        cause = "the link has no code" if rate == "bler" else "an earlier release counted it"
        raise ValueError(f"{row['detector']} has no {rate} with an interval: {cause}")
    return ratios.Estimate(*values)  # type: ignore[arg-type]


def _named(curves: Curves, name: str) -> list[tuple[str, str]]:
    """The curves of a detector or of a run; or one curve, as `detector, run`."""
    names: dict[str, list[tuple[str, str]]] = {}
    for run, detector in curves:
        for known in dict.fromkeys((detector, run, f"{detector}, {run}") if run else (detector,)):
            names.setdefault(known, []).append((run, detector))
    return names[choice("detector", str(name), names)]


def _pairs(curves: Curves, first: str, second: str) -> list[tuple[tuple[str, str], ...]]:
    """Two detectors meet within each run, and two runs for each detector."""
    pairs = [(a, b) for a in _named(curves, first) for b in _named(curves, second)]
    for shared in (0, 1):
        if found := [(a, b) for a, b in pairs if a[shared] == b[shared]]:
            return [*found]
    return [*pairs]


def compare(
    rows: Sequence[Row], points: Mapping[Key, Point], first: str, second: str, rate: str
) -> list[Row]:
    """See `Report.compare`."""
    choice("error rate y", rate, RATES)
    curves, found = curves_of(rows), []
    for a, b in _pairs(curves, first, second):
        names = {"detector": a[1], "against": b[1]}
        if a[0] or b[0]:
            names["run"] = " against ".join(x or "default" for x in dict.fromkeys((a[0], b[0])))
        for snr in (snr for snr in curves[a] if snr in curves[b]):
            both = curves[a][snr], curves[b][snr]
            found.append(names | {"snr_db": snr} | _at_one_point(*both, points, rate))
    if not found:
        raise ValueError(f"{first} and {second} have no SNR in common")
    if not all(row["paired"] for row in found):
        warnings.warn(
            "This comparison is not paired, so its intervals are wider than they need be. The two "
            "met other frames, or the .json file beside the .csv is missing, with each frame's "
            "errors. Counts of an earlier release lack those until overwrite=true renews them.",
            stacklevel=3,
        )
    return found


def _at_one_point(a: Row, b: Row, points: Mapping[Key, Point], rate: str) -> Row:
    estimates = _estimate(a, rate), _estimate(b, rate)
    x, y = (point.sample(rate) if (point := points.get(key_of(row))) else None for row in (a, b))
    found = ratios.paired(x, y) if x and y else ratios.unpaired(*estimates)
    errors = {"errors": a[key := f"{RATES[rate]}_errors"], "against_errors": b[key]}
    shared = x and y and np.intersect1d(x.frames, y.frames).size  # type: ignore[arg-type]
    return found._asdict() | errors | {"paired": bool(shared)}


def target(rate: str, value: object) -> float:
    return number(f"The target {choice('error rate', rate, RATES)}", value, 0, above=True, below=1)


def snr_at(rows: Sequence[Row], rate: str, value: float) -> list[Row]:
    """See `Report.snr_at`."""
    value, found = target(rate, value), []
    for (run, detector), curve in curves_of(rows).items():
        where = crossing(list(curve), [_estimate(row, rate) for row in curve.values()], value)
        found.append({"detector": detector} | ({"run": run} if run else {}) | {rate: value})
        found[-1] |= where._asdict()
    return found


_BEND = 2.0
"""A smooth curve through the points finds only part of the true bend between them; see
test_the_interval_of_a_crossing_allows_for_the_bend_between_points."""


class Crossing(NamedTuple):
    snr_db: float | None = None
    low: float | None = None
    high: float | None = None
    note: str = ""
    """Why there is no SNR, or why it is a rough one."""


def _between(snrs: Sequence[float], rates: Sequence[float], k: int, target: float) -> float:
    """Where the straight line on a log scale from point `k` to the next has the `target`."""
    if not rates[k + 1]:
        return snrs[k]
    share = math.log(rates[k] / target) / math.log(rates[k] / rates[k + 1])
    return snrs[k] + share * (snrs[k + 1] - snrs[k])


def _first(snrs: Sequence[float], rates: Sequence[float], target: float, start: int = 0) -> float:
    """Where `rates` first fall to `target` from point `start` on; ±inf outside the points."""
    below = next((k for k in range(start, len(rates)) if rates[k] <= target), None)
    if below is None or below == start:
        return math.inf if below is None else -math.inf
    return _between(snrs, rates, below - 1, target)


def _bend(snrs: Sequence[float], rates: Sequence[float], k: int, target: float) -> float:
    """How far, in dB, the true curve may lie from the straight line after point `k`."""
    from scipy import interpolate

    near = [j for j in range(max(k - 1, 0), min(k + 3, len(snrs))) if rates[j]]
    straight = _between(snrs, rates, k, target)
    if len(near) < 3:  # as in white noise, where the log rate falls with the SNR itself
        powers = [10 ** ((snr - snrs[k]) / 10) for snr in snrs[k : k + 2]]
        return snrs[k] + 10 * math.log10(_between(powers, rates[k:], 0, target)) - straight
    curve = interpolate.PchipInterpolator([snrs[j] for j in near], np.log([rates[j] for j in near]))
    roots = curve.solve(math.log(target), extrapolate=False)
    return _BEND * min((float(x) - straight for x in roots if not np.isnan(x)), key=abs, default=0)


def crossing(snrs: Sequence[float], points: Sequence[Estimate], target: float) -> Crossing:
    """Where the curve through `points`, at rising `snrs`, first falls to `target`.

    The interval runs between the same crossings of the two edges of the curve's band, and also
    allows for the bend between two points. It is open where an edge does not cross.
    """
    rates, lows, highs = zip(*points, strict=True)
    shown = [point.rate or point.high for point in points]  # as the figures draw them
    after = next((k for k, rate in enumerate(shown) if rate <= target), None)
    if after is None and min(rates) <= target:
        return Crossing(note="too few frames to show so low a rate: raise max_frames")
    if after is None:
        return Crossing(note=f"not reached by {snrs[-1]:g} dB")
    if after == 0 and shown[0] < target:
        return Crossing(note=f"passed already at {snrs[0]:g} dB: add lower SNRs")
    low, high = _first(snrs, lows, target), _first(snrs, highs, target, max(after - 1, 0))
    if after == 0:
        return Crossing(snrs[0], low, max(high, snrs[0]))
    snr = _between(snrs, shown, after - 1, target)
    if not rates[after]:
        note = f"at most: there is no error at {snrs[after]:g} dB"
        return Crossing(snr, min(low, snr), snrs[after], note)
    bend = _bend(snrs, shown, after - 1, target)
    return Crossing(snr, min(low, snr) + min(bend, 0), max(high, snr) + max(bend, 0))
