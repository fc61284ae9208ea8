"""Names for merged runs that say what differs between them, and nothing else."""

from collections.abc import Mapping, Sequence
from typing import Any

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


def label(settings: Mapping[str, Any], keys: Sequence[str]) -> str:
    parts = []
    for key in (key for key in keys if settings.get(key) is not None):
        name, value = key.rpartition(".")[2], settings[key]
        if name in _KINDS:
            parts.append(str(value).split(" ")[0].rpartition(".")[2])
        else:
            parts.append(
                f"{name}={value:g}" if type(value) is float else f"{name}={value}".replace(" ", "")
            )
    return " ".join(parts)


def curve_names(rows: Sequence[Mapping[str, Any]], runs: Sequence[str]) -> list[str]:
    """For each row and the label of its run: the detector is named only if there are several."""
    several = len({row["detector"] for row in rows}) > 1
    return [
        ", ".join(filter(None, (row["detector"] if several or not run else "", run)))
        for row, run in zip(rows, runs, strict=True)
    ]
