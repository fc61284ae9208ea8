"""`compare` and `snr_at`, from a report's rows."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from omod_torch.evaluation import ratios
from omod_torch.evaluation.crossings import crossing
from omod_torch.evaluation.points import Key, Point, key_of
from omod_torch.evaluation.results import Row
from omod_torch.guards.arguments import choice, number
from omod_torch.simulation.tally import RATES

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
            names["run"] = (
                a[0] if a[0] == b[0] else " against ".join(x or "default" for x, _ in (a, b))
            )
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
    errors = f"{RATES[rate]}_errors"
    return found._asdict() | {
        "errors": a[errors],
        "against_errors": b[errors],
        "paired": bool(x and y and np.intersect1d(x.frames, y.frames).size),  # type: ignore[arg-type]
    }


def target(rate: str, value: object) -> float:
    return number(f"The target {choice('error rate', rate, RATES)}", value, 0, above=True, below=1)


def snr_at(rows: Sequence[Row], rate: str, value: float) -> list[Row]:
    """See `Report.snr_at`."""
    value = target(rate, value)
    return [
        {"detector": detector}
        | ({"run": run} if run else {})
        | {rate: value}
        | crossing(list(curve), [_estimate(row, rate) for row in curve.values()], value)._asdict()
        for (run, detector), curve in curves_of(rows).items()
    ]
