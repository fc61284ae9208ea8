"""Names that a reader knows, and names for runs that say only what differs between them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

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
        if value is None:
            continue
        if isinstance(value, bool):
            parts.append(name if value else f"not {name}")
        else:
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
