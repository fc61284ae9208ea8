"""Files that complete each other, read as one."""

import math
import warnings
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from omod_torch.io.data.array import Array
from omod_torch.io.data.arrays import open_arrays
from omod_torch.io.data.captures import side_by_side

_SMALL = 2**16  # entries of an array that is read just to compare it


def _same(a: Array, b: Array) -> bool:
    small = a.shape == b.shape and math.prod(a.shape) <= _SMALL and not b.unusable
    return small and np.array_equal(a.read(), b.read())


class Files:
    """`arrays` has each name from the first of the `paths` that holds it.

    Several captures are the antennas of one. `raw` is the type of those that are bare samples.
    """

    def __init__(self, paths: Sequence[Path], raw: str | None, stack: ExitStack) -> None:
        self._held = [(path, stack.enter_context(open_arrays(path, raw))) for path in paths]
        captures = [held["q"] for _, held in self._held if "q" in held and held["q"].stream]
        if raw and not captures:
            raise ValueError("--raw is for files of bare samples, and there is none: drop it")
        if len({path.resolve() for path in paths}) < len(paths):
            raise ValueError("A file is named twice")
        if len(captures) > 1:
            whole = {"q": side_by_side(captures)}
            self._held = [
                (x, whole if held.get("q") in captures else held) for x, held in self._held
            ]
        self.arrays: dict[str, Array] = {}
        for _, arrays in self._held:
            self.arrays = arrays | self.arrays

    def check_used(self, used: Iterable[Array]) -> None:
        """Refuse a file that gave none of the arrays `used`, and name any that is passed over."""
        names = {part.strip() for array in used for part in (array.name, *array.name.split("+"))}
        for path, arrays in self._held:
            own = [name for name in arrays if name in names]
            hidden = [name for name in own if arrays[name] is not self.arrays[name]]
            if len(hidden) == len(own):
                why = f"an earlier file holds its {', '.join(own)}" if own else "none has a role"
                raise ValueError(
                    f"No array of {path} would be used, since {why}. Several files must complete "
                    "each other: run the command once for each set of frames, or see --names."
                )
            if differing := [x for x in hidden if not _same(self.arrays[x], arrays[x])]:
                warnings.warn(
                    f"{', '.join(differing)} of {path} is not used: an earlier file holds one too",
                    stacklevel=2,
                )
