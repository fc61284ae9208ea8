"""Which of a file's arrays is q, which the channel, and so on."""

import math
from collections.abc import Mapping

from omod_torch.guards.arguments import choice
from omod_torch.io.data import thresholds
from omod_torch.io.data.array import Array, find, listing, pick
from omod_torch.io.data.conventions import Conventions
from omod_torch.io.data.layout import AXES

ROLES = ["q", "h", "taps", "symbols", "bits", "noise_var", "sigma", "data_tones", "adc_step", "qam"]
ROLES += ["pilot_q", "pilots", "modulation_order", *thresholds.ROLES]
# The names and orders of the paper's MATLAB code.
_AUTHORS = {"q": ("yb_ob", "MW"), "h": ("Hw", "WMN"), "symbols": ("S", "WN")}
_ALTERNATIVES = (("h", "taps"), ("noise_var", "sigma"), ("symbols", "bits"))


def assign(
    arrays: Mapping[str, Array], conventions: Conventions
) -> tuple[dict[str, Array], dict[str, str]]:
    """Each role's array, and the axis orders that are known."""
    found = {role: array for role in ROLES if (array := find(arrays, role))}
    axes, named = {}, set(conventions.names)
    for role, (name, order) in _AUTHORS.items() if find(arrays, "yb_ob") else ():
        if role not in (*found, *named) and (array := find(arrays, name)):
            found[role], axes[role] = array, order
    for role, name in conventions.names.items():
        if (array := pick(arrays, name)) is None:
            raise ValueError(
                f"--names {role}={name}: the file has no such array. It holds {listing(arrays)}."
            )
        found = {r: a for r, a in found.items() if a is not array or r in conventions.names}
        found[choice("role in --names", role, ROLES)] = array
    if {"pilots", "pilot_q"} & named and not {"h", "taps"} & named:
        found = {role: array for role, array in found.items() if role not in ("h", "taps")}
    names = _channel_or_pilots(found)
    for pair in _ALTERNATIVES:
        chosen = [role for role in pair if role in conventions.names]
        kept = chosen or (pair if "sigma" in pair else [role for role in pair if role in names][:1])
        names = {role: name for role, name in names.items() if role not in pair or role in kept}
    if idle := sorted(named - set(names)):
        raise ValueError(f"--names {idle[0]}=... has no effect: a named channel goes first")
    for needed in (("q",), ("h", "taps", "pilots")):
        if not any(role in names for role in needed):
            raise ValueError(
                f"The file has no {' or '.join(needed)}: name it with --names "
                f"{needed[0]}=NAME. It holds {listing(arrays)}."
            )
    if "pilot_thresholds" in names and "pilot_q" not in names:
        raise ValueError("A recording has one array of thresholds: leave pilot_thresholds out")
    for role, order in conventions.axes.items():
        known = [role for role in (*AXES, *thresholds.ROLES) if role in names]
        axes[choice("role in --axes", role, known)] = order
    return names, axes


def is_recording(roles: Mapping[str, Array]) -> bool:
    """Whether q is an unbroken stream in which the pilots are to be found: it is a capture, or it
    has no axis but antennas, parts and a time that is longer than any of the pilots'."""
    if "q" not in roles or "pilots" not in roles or "pilot_q" in roles:
        return False
    q, longest = roles["q"], max(roles["pilots"].shape, default=0)
    return q.stream or (sum(size > 2 for size in q.shape) <= 2 and max((0, *q.shape)) > 2 * longest)


def _channel_or_pilots(found: dict[str, Array]) -> dict[str, Array]:
    """Pilots serve only where there is no channel. Beside them, one number `taps` is a count."""
    pilots = {"pilot_q", "pilots"} & found.keys()
    if "h" in found or ("taps" in found and (not pilots or math.prod(found["taps"].shape) > 1)):
        return {role: array for role, array in found.items() if not role.startswith("pilot")}
    if len(pilots) == 1 and not is_recording(found):
        (absent,) = {"pilot_q", "pilots"} - pilots
        raise ValueError(
            f"Without h the file needs {absent} too: name it with --names {absent}=NAME"
        )
    return {role: array for role, array in found.items() if role != "taps"}
