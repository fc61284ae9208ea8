"""A file's thresholds, which may lack any axis of their codes but the antennas."""

import math

from omod_torch.io.data.array import Array
from omod_torch.io.data.layout import AXES, LETTERS, Layout

ROLES = {"thresholds": "q", "pilot_thresholds": "pilot_q"}
"""Each with the role of its codes."""


def layout(array: Array, role: str, order: str | None, codes: Layout) -> Layout:
    """How to read `array`: in this `order`, or else in that of the `codes` or the library's.

    One number for each antenna may be a vector. A cyclic prefix is cut as that of the codes is.
    """
    parts = "" if array.is_complex else "C"
    sizes = codes.sizes | {"C": 2}
    for letters in [order.upper()] if order else _orders(codes, parts):
        found = Layout(array, codes.role, letters)
        own, spare = found.sizes, array.shape[len(letters) :]
        if own.get("W", 1) == sizes["W"] + codes.prefix:
            found = Layout(array, codes.role, letters, codes.prefix)
        if (
            (len(letters) == len(array.shape) or (array.matlab and math.prod(spare) == 1))
            and len(own) == len(letters)
            and set(letters) <= set("BTC" + AXES[codes.role])
            and (own.get("M"), own.get("C")) == (sizes["M"], 2 if parts else None)
            and all(size in (1, sizes.get(letter)) for letter, size in found.sizes.items())
        ):
            return found
    raise ValueError(
        f"{array.name} {list(array.shape)} does not fit {codes.role}={codes.letters}. Thresholds "
        "are complex, and have the axes of q, of which all but M may be left out: give "
        f"their order with --axes {role}=... ({LETTERS})"
    )


def _orders(codes: Layout, parts: str) -> list[str]:
    own = (
        codes.letters if parts and "C" in codes.letters else codes.letters.replace("C", "") + parts
    )
    usual = "BT" + AXES[codes.role] + parts
    without = [str.maketrans("", "", letters) for letters in ("", "T", "P", "BT", "BTP", "BTPW")]
    return [order.translate(table) for order in (own, usual) for table in without] + ["WM" + parts]
