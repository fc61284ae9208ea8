"""Which curves a figure or a table shows, and what each is called."""

import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from omod_torch.evaluation.points import Row
from omod_torch.guards import choice
from omod_torch.guards.environment import GREEK
from omod_torch.io.runs.folder import flatten

NAMES = {
    "snr_db": "SNR (dB)",
    "ebn0_db": "Eb/N0 (dB)",
    "ber": "Bit error rate",
    "ser": "Symbol error rate",
    "bler": "Block error rate",
    "predicted_ber": "Bit error rate that the LLRs claim",
    "gmi": "GMI per bit",
    "iterations": "Mean iterations",
    "ms_per_frame": "Runtime per frame (ms)",
    "flops": "Real operations per frame",
    "frame_errors": "Frames with an error",
    "csi": "Channel knowledge",
    "trainer": "Training recipe",
    "checkpoint": "Model",
    "snr_range": "Trained SNR range (dB)",
    "symbols_per_channel": "Data symbols per channel",
    "system.qam": "QAM order",
    "system.adc_bits": "ADC bits",
    "system.frequency_offset": "Largest carrier offset (tones)",
    "system.thresholds": "Thresholds' deviation, relative to the signal's",
    "channel.speed": "Speed (km/h)",
    "channel.taps": "Channel taps",
    "csi.pilots": "Pilot symbols",
    "csi.taps": "Taps that the receiver assumes",
    "csi.error_var": "Relative variance of the channel error",
    "code.rate": "Code rate",
    "code.rounds": "Rounds with the decoder",
    "model.m_steps": "Gradient steps per layer",
    "model.tied": "Weights tied over the layers",
    "trainer.max_steps": "Training steps",
    "impairments.gain_spread_db": "Spread of the antennas' gains (dB)",
    "impairments.offset": "Comparator offset, relative to the input",
    "impairments.stuck": "Stuck antennas",
    "impairments.inverted": "Inverted antennas",
    "impairments.flip_rate": "Share of flipped signs",
    "impairments.noise_error_db": "Error in the stated noise level (dB)",
    "impairments.carrier_offset": "Carrier offset (tones)",
    "impairments.timing_offset": "Symbols cut late by (samples)",
    "impairments.user_delay": "Users' largest delay (samples)",
    "impairments.clock_error_ppm": "Clock error (ppm)",
}
_ENDS = GREEK | {"tol": "tolerance", "max_iterations": "most iterations"}
_KINDS = ("_target_", "class", "method", "model", "name")  # such a key says what a group is


def distinguishing(runs: Sequence[Mapping[str, Any]]) -> list[str]:
    """The fewest of the flat settings' keys that tell `runs` apart.

    A key that merely follows from the earlier ones is left out, as the taps follow from the kind
    of channel.
    """
    keys = list(dict.fromkeys(key for run in runs for key in run))
    keys.sort(key=lambda key: key.rpartition(".")[2] not in _KINDS)
    chosen: list[str] = []

    def groups(keys: list[str]) -> int:
        return len({repr([run.get(key) for key in keys]) for run in runs})

    for key in keys:
        if groups([*chosen, key]) > groups(chosen):
            chosen.append(key)
    return chosen


def value_text(key: str, value: Any) -> str:
    if key.rpartition(".")[2] in ("_target_", "class"):
        return str(value).split(" ")[0].rpartition(".")[2]
    if isinstance(value, list | tuple):
        return f"[{','.join(value_text(key, item) for item in value)}]"
    if value is None or isinstance(value, bool):
        return str(value).lower()
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def label(settings: Mapping[str, Any], keys: Sequence[str]) -> str:
    """The settings of these `keys`, each under as much of its key as tells it from the others."""
    flat = flatten({key: settings.get(key) for key in keys})
    ends, parts = [key.rpartition(".")[2] for key in flat], []
    for (key, value), end in zip(flat.items(), ends, strict=True):
        name = key if ends.count(end) > 1 else end
        if isinstance(value, bool):
            parts.append(name if value else f"not {name}")
        elif value is not None:
            parts.append(("" if end in _KINDS else f"{name}=") + value_text(key, value))
    return " ".join(parts)


def axis_name(key: str) -> str:
    """What a reader calls a column or a setting."""
    if key in NAMES:
        return NAMES[key]
    *groups, end = key.split(".")
    if end in _KINDS and groups:
        return axis_name(".".join(groups))
    if key.startswith("paper_"):
        return f"{axis_name(key.removeprefix('paper_'))}, as published"
    words = _ENDS.get(end) or re.sub(r"_db$", " (dB)", end).replace("_", " ").strip()
    return words if words in GREEK.values() else words[:1].upper() + words[1:]


SNR_AXES = ("snr_db", "ebn0_db")
_NO_MEASURES = ("format_version", "complete", "in_range", *SNR_AXES)
_NEEDS = dict.fromkeys(str.split("blocks block_errors bler bler_low bler_high"), "a channel code")
_NEEDS |= dict.fromkeys(("gmi", "predicted_ber"), "a detector with LLRs")
_NEEDS |= {"flops": "an evaluation with cost=true", "lost_to_noise": "lost frames"}
Curves = dict[str, list[Row]]


class Panel(NamedTuple):
    """One pair of axes."""

    x: str
    curves: Curves
    title: str = ""


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _columns(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))


def measure(rows: Sequence[Row], y: str, swept: Sequence[str] = ()) -> str:
    """`y`, once it is known to be a column that holds numbers."""
    numeric = [k for k in _columns(rows) if all(r.get(k) is None or is_number(r[k]) for r in rows)]
    known = [key for key in numeric if key not in (*_NO_MEASURES, *swept)]
    choice("quantity y", y, dict.fromkeys([*known, "flops"]))
    if all(row.get(y) is None for row in rows):
        raise ValueError(f"No row has {y}" + (f": it needs {_NEEDS[y]}" if y in _NEEDS else ""))
    return y


def axis(rows: Sequence[Row], x: str) -> str:
    """The column that `x` means. A setting may go by the end of its key, as `users` does."""
    columns = [key for key in _columns(rows) if any(row.get(key) is not None for row in rows)]
    if x in SNR_AXES and not all(row.get(x) is not None for row in rows):
        raise ValueError(f"Some rows lack {x}: run their evaluation again, which rewrites them")
    ends = [key for key in columns if key.endswith(f".{x}")]
    return ends[0] if x not in columns and len(ends) == 1 else choice("axis x", x, columns)


def _aliases(row: Row) -> list[str]:
    """Every name by which a user may mean this row's curve."""
    run = row.get("run")
    full = run and f"{row['detector']}, {run}"
    return [name for name in (full, row["detector"], run, row.get("method")) if name]


def chosen(rows: Sequence[Row], detectors: Iterable[str] | str | None) -> list[Row]:
    """The rows of these detectors, runs or single curves, in that order."""
    if not rows:
        raise ValueError("This report has no rows")
    if detectors is None:
        return list(rows)
    known = dict.fromkeys(name for row in rows for name in _aliases(row))
    if not isinstance(detectors, Iterable):
        raise TypeError(f"detectors must be a list of labels, got {detectors!r}")
    if not (listed := [detectors] if isinstance(detectors, str) else list(detectors)):
        raise ValueError(f"detectors must list one or more of {', '.join(known)}")
    names = [choice("detector", str(name), known) for name in listed]
    return list({id(row): row for x in names for row in rows if x in _aliases(row)}.values())


class Namer:
    """Names a report's curves. `labels` replace a whole name, or a detector's or a run's part."""

    def __init__(
        self, rows: Sequence[Row], swept: Sequence[str], labels: Mapping[str, str] | None
    ) -> None:
        if not isinstance(labels, Mapping | None):
            raise TypeError(f"labels must be a dict from a curve's name to another, got {labels!r}")
        self.swept, self.labels = swept, {str(k): str(v) for k, v in (labels or {}).items()}
        known = [name for row in rows for name in _aliases(row)]
        for x in swept:
            for parts in (self._parts(row, x) for row in rows):
                known += [*parts, ", ".join(parts)]
        for name in self.labels:
            choice("name in labels", name, filter(None, dict.fromkeys(known)))

    def _parts(self, row: Row, x: str) -> tuple[str, str]:
        """What the curve is, and the settings that it has apart from `x`."""
        if x not in self.swept:
            return row["detector"], row.get("run") or ""
        others = label(row, [key for key in self.swept if key != x])
        return row.get("method") or row["detector"], others

    def curves(self, rows: Sequence[Row], x: str = "snr_db") -> Curves:
        """`rows` by their curve against `x`. A detector is named only if there are several."""
        parts = [self._parts(row, x) for row in rows]
        places = {(self._parts(row, x), row["snr_db"], repr(row.get(x))) for row in rows}
        if len(places) < len(rows):  # the settings do not tell these runs apart
            parts = [self._parts(row, "") for row in rows]
        several, names = len({what for what, _ in parts}) > 1, {}
        for what, settings in dict.fromkeys(parts):
            shown = (what if several or not settings or what in self.labels else "", settings)
            own = ", ".join(self.labels.get(part, part) for part in shown if part)
            names[what, settings] = self.labels.get(f"{what}, {settings}", own)
        if twice := [name for name in names.values() if list(names.values()).count(name) > 1]:
            raise ValueError(f"labels gives two curves the same name, {twice[0]!r}")
        found: Curves = {}
        for part, row in zip(parts, rows, strict=True):
            found.setdefault(names[part], []).append(row)
        return found


def _at(rows: Sequence[Row], x: str) -> list[Row]:
    """`rows` with a value of the setting `x`. A baseline has none, and is repeated at each."""
    if x.startswith("impairments."):  # a fault that is not set has the strength 0
        return [row | {x: row.get(x) or 0} for row in rows]
    models = [row for row in rows if row.get("method")]
    if not models or any(row.get(x) is not None for row in rows if not row.get("method")):
        return list(rows)
    values = {repr(row.get(x)): row.get(x) for row in models}.values()
    return models + [row | {x: v} for row in rows if not row.get("method") for v in values]


def panels(rows: Sequence[Row], x: str, namer: Namer) -> list[Panel]:
    """One panel; or, against a setting, one for each SNR."""
    if x not in namer.swept:
        return [Panel(x, namer.curves([row for row in rows if row.get(x) is not None], x))]
    rows = [row for row in rows if row.get("in_range") is not False] or list(rows)
    models, curves = [row for row in rows if row.get("method")], namer.curves(_at(rows, x), x)
    return [
        Panel(x, {k: [r for r in own if r["snr_db"] == snr] for k, own in curves.items()}, title)
        for snr in sorted({row["snr_db"] for row in models or rows})
        for title in [f"At {snr:g} dB"]
    ]


def one_at_a_time(rows: Sequence[Row], namer: Namer) -> list[Panel]:
    """A panel for each fault, if the runs set one each; otherwise none."""
    faults = [{key for key in namer.swept if row.get(key) is not None} for row in rows]
    only_faults = all(key.startswith("impairments.") for key in namer.swept)
    found: list[Panel] = []
    for key in namer.swept if only_faults and len(namer.swept) > 1 >= max(map(len, faults)) else ():
        found += panels([row for k, row in enumerate(rows) if faults[k] <= {key}], key, namer)
    return found
