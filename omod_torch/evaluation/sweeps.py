"""The evaluations of a sweep as one report."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from omod_torch.evaluation import legends
from omod_torch.evaluation.points import Key, Point, additions, key_of, measures
from omod_torch.evaluation.report import Report, together
from omod_torch.evaluation.results import Row
from omod_torch.io.runs.folder import flatten

_IN_THE_ROWS = ("seed", "snr_db", "detectors")
"""Swept keys that name no curve: the rows have them already, or are pooled over them."""


class Part(NamedTuple):
    """One evaluation of a sweep."""

    report: Report
    settings: Mapping[str, Any] = {}
    """The swept values that hold for all of it."""
    models: Mapping[str, Mapping[str, Any]] = {}
    """For the label of each trained model, its own swept values. The others are baselines."""


def _varied(runs: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Each run's flat settings, without the keys that name nothing."""
    flat = [flatten(dict(run)) for run in runs]
    keys = [k for run in flat for k, v in run.items() if v is not None and k not in _IN_THE_ROWS]
    return [{key: run.get(key) for key in keys} for run in flat]


def _with_models(part: Part) -> Report:
    models = dict(zip(part.models, _varied(list(part.models.values())), strict=True))
    rows = [
        row | {"method": row.get("method") or "trained"} | models[row["detector"]]
        if row["detector"] in models
        else row | ({"method": None} if models else {})
        for row in part.report.rows
    ]
    return dataclasses.replace(part.report, rows=rows, swept=list(next(iter(models.values()), ())))


def _pooled(rows: Sequence[Row], points: Sequence[Point | None]) -> tuple[Row, Point]:
    """One row from evaluations of the same detector on frames of different seeds."""
    known = [point for point in points if point is not None]
    if len(known) < len(points) or len({len(point.tallies) for point in known}) > 1:
        raise ValueError(
            f"The evaluations of {rows[0]['detector']} with different seeds cannot be pooled, "
            "since their .frames.json files are missing: run the sweep again, which rewrites them"
        )
    by_seed = zip(*(point.tallies for point in known), strict=True)
    point = Point([sum(rest, first) for first, *rest in by_seed], known[0].trained)
    point = point._replace(draws=[draws for part in known for draws in part.draws])
    complete = all(row.get("complete", True) for row in rows)
    return rows[0] | measures(point) | {"complete": complete} | additions(point), point


def _longer(*counted: tuple[Row, Point | None]) -> tuple[Row, Point | None]:
    """Of two counts of one detector on one seed's frames, that which holds the other."""
    (a, short), (b, long) = sorted(counted, key=lambda pair: pair[0]["frames"])
    x, y = (point and point.sample("ber") for point in (short, long))
    if a["bit_errors"] != (y.errors[:, : a["frames"]].sum() if x and y else b["bit_errors"]):
        raise ValueError(
            f"The jobs {a.get('job')} and {b.get('job')} differ in the errors of {a['detector']} "
            f"at {a['snr_db']:g} dB, and in no setting: delete the folder of the older one"
        )
    return b, long


def join(parts: Sequence[Part]) -> Report:
    """One report, whose runs are named for what was swept.

    Evaluations that differ only in their seed have met different frames, and are pooled.
    """
    settings = _varied([part.settings for part in parts])
    reports = [_with_models(part) for part in parts]
    names = [legends.label(own, list(own)) for own in settings]
    whole = together(reports, names, settings)
    sources = [(part, row) for part in parts for row in part.report.rows]
    found: dict[Key, dict[Any, tuple[Row, Point | None]]] = {}
    for row, (part, source) in zip(whole.rows, sources, strict=True):
        point, seed = part.report.points.get(key_of(source)), part.settings.get("seed")
        point = point and point._replace(draws=point.draws or [(str(seed), row["frames"])])
        by_seed = found.setdefault(key_of(row), {})
        by_seed[seed] = _longer(by_seed.get(seed, (row, point)), (row, point))
    whole.rows = []
    for key, by_seed in found.items():
        rows, points = zip(*by_seed.values(), strict=True)
        row, point = _pooled(rows, points) if len(rows) > 1 else (rows[0], points[0])
        whole.rows.append(row)
        whole.points |= {key: point} if point else {}
    return whole
