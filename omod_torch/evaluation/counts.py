"""counts.json: what an evaluation resumes from, and the question that the counts answer."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from omod_torch.evaluation.monte_carlo import Counts, Detectors
from omod_torch.guards import fingerprint, require_memory
from omod_torch.io import models
from omod_torch.io.files import read_json, write_json
from omod_torch.simulation import Scenario
from omod_torch.simulation.tally import RATES, Tally, logged

FORMAT_VERSION = 3
COUNTS = "counts.json"
_ADDED_LATER = {"error_var", "error_known", "carrier_offset", "timing_offset", "user_delay"}
_ADDED_LATER |= {"clock_error_ppm", "thresholds", "fixed_thresholds", "draws"}
"""Settings of a link that stored digests lack. They count only when set."""


class Record(NamedTuple):
    counts: Counts
    identities: dict[str, str] | None
    """By detector: a digest of it and of the link. Format 1 has none."""
    set_aside: list[Any]
    """Earlier counts of detectors that have changed since."""


def plain(tally: Tally) -> dict[str, Any]:
    """`tally` for JSON, with each frame's errors of the kinds that it has."""
    if (errors := tally.by_frame()) is None:
        return tally.sums()
    return tally.sums() | {"by_frame": {k: x.tolist() for k, x in errors.items() if x.any()}}


def _points(counts: Counts) -> list[Any]:
    return [[snr, {k: plain(t) for k, t in tallies.items()}] for snr, tallies in counts.items()]


def write(record: Record, path: Path) -> None:
    held = {"format_version": FORMAT_VERSION, "points": _points(record.counts)}
    held |= {"identities": record.identities, "set_aside": record.set_aside}
    write_json(path, held)


def _log(tally: Tally, by_frame: dict[str, list[int]]) -> tuple[bytes, ...]:
    require_memory(64 * tally.frames, "The errors of each frame", "The file may be damaged.")
    columns = []
    for rate, unit in RATES.items():
        errors = np.array(by_frame[rate]) if rate in by_frame else np.zeros(tally.frames, int)
        whole = errors.shape == (tally.frames,) and errors.dtype.kind == "i" and (errors >= 0).all()
        if not whole or errors.sum() != getattr(tally, f"{unit}_errors"):
            raise TypeError("the frames' errors contradict their sum")
        columns.append(errors)
    return logged(*columns)


def tally_from(held: dict[str, Any]) -> Tally:
    """The reverse of `plain`. Formats 1 and 2 hold only the sums."""
    values = {key: value for key, value in held.items() if key != "by_frame"}
    tally = Tally(**values, log=())
    if not all(type(x) in (int, float) and 0 <= x < 1e300 for x in values.values()):
        raise TypeError("a count is no number of 0 or more")
    if tally.frames and not (tally.symbols and tally.bit_errors <= tally.bits > 0):
        raise TypeError("the counts contradict each other")
    return Tally(**values, log=_log(tally, held["by_frame"])) if "by_frame" in held else tally


def read(path: Path) -> Record:
    held = read_json(path, FORMAT_VERSION, "start again with overwrite=true")
    try:
        points = [(float(snr), tallies.items()) for snr, tallies in held["points"]]
        counts = {snr: {k: tally_from(t) for k, t in tallies} for snr, tallies in points}
        if held["format_version"] == 1:
            return Record(counts, None, [])
        return Record(counts, dict(held["identities"]), list(held["set_aside"]))
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error}): start again with overwrite=true") from error


def _as_stored(link: Any) -> Any:
    if not isinstance(link, dict):
        return link
    return {k: _as_stored(v) for k, v in link.items() if v is not None or k not in _ADDED_LATER}


def identities(scenario: Scenario, detectors: Detectors, answers: Any) -> dict[str, str]:
    """Everything that each detector's counts depend on beyond the plan, by content.

    What the user's code rests on cannot be read off it. So there its `answers` count too.
    """
    link, found = (_as_stored(fingerprint.describe(scenario)), scenario.csi.revision), {}
    for label, detector in detectors.items():
        own: list[Any] = []
        fingerprint.describe([scenario, detector], own=own)
        found[label] = fingerprint.digest(link, detector, *([answers(detector)] if own else []))
    return found


def _is_as_in_format_1(detector: nn.Module, weights: str | None, scenario: Scenario) -> bool:
    """Format 1 recorded only the weights. So only this package's own first revisions can vouch."""
    parts = *detector.modules(), scenario.system.channel, scenario.csi
    first = all(fingerprint.is_library(type(x)) and getattr(x, "revision", 1) == 1 for x in parts)
    return first and fingerprint.weights_digest(detector) == weights


def still_valid(
    held: Record, config: Any, scenario: Scenario, detectors: Detectors, now: dict[str, str]
) -> tuple[Record, list[str]]:
    """`held`, stored under `config`, less the counts of changed detectors; and their labels.

    `now` has the detectors' `identities`.
    """

    def is_same(label: str) -> bool:
        if held.identities is not None:
            return held.identities.get(label) == now[label]
        weights = (config.get("weights") or {}).get(label)
        return _is_as_in_format_1(detectors[label], weights, scenario)

    counted = {name for tallies in held.counts.values() for name, t in tallies.items() if t.frames}
    changed = [label for label in detectors if label in counted and not is_same(label)]

    def only(wanted: bool) -> Counts:
        points = held.counts.items()
        return {snr: {k: t for k, t in x.items() if (k in changed) == wanted} for snr, x in points}

    aside = [{"points": _points(only(True))}] if changed else []
    return Record(only(False), now, held.set_aside + aside), changed


def own_weights(detectors: Mapping[str, nn.Module]) -> dict[str, str]:
    """Digests of the weights that the user chose. Shipped ones may change with a release."""
    own = {k: x for k, x in detectors.items() if not models.provenance(x).get("shipped")}
    return {label: digest for label, x in own.items() if (digest := fingerprint.weights_digest(x))}
