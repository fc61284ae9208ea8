"""What `omod-detect` writes and prints of its results."""

import sys
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from omod_torch.io.data.conventions import Conventions
from omod_torch.io.data.labellings import OURS
from omod_torch.runtime import mismatch

_BROKEN = 0.2
PER_SLOT = ("h", "error_var", "start", "carrier_offset", "clock_error_ppm", "snr_db")


def outputs(result: Any, conventions: Conventions) -> dict[str, np.ndarray]:
    """The arrays of a result `[B, T, ...]`. Those `PER_SLOT` have `[B, 1, ...]`."""
    given = {name: getattr(result, name, None) for name in ("symbols", "bits", "llr", "h")}
    found = {k: conventions.to_file(k, v) for k, v in given.items() if v is not None}
    for name in ("suspect", "silent"):
        if (marks := getattr(result, name, None)) is not None:
            found[name] = marks.to(torch.int8)
    if (learned := getattr(result, "calibration", None)) is not None:
        learned = learned.map(lambda x: x.expand(*result.bits.shape[:2], *x.shape[2:]))
        found |= dict(zip(("flip_rate", "offset", "learned_noise_var"), learned, strict=True))
    for name in PER_SLOT:
        if (values := found.get(name, getattr(result, name, None))) is not None:
            found[name] = values[:, None]
    return {name: values.cpu().numpy() for name, values in found.items()}


class Summary:
    """Counts frames, broken antennas, and bit errors under each labelling of what was sent."""

    def __init__(self, data_tones: Tensor | None) -> None:
        self.frames, self._tones = 0, slice(None) if data_tones is None else data_tones
        self._faults, self._errors, self._bits = Counter[int](), Counter[str](), Counter[str]()

    def add(self, result: Any, sent: Mapping[str, Tensor]) -> None:
        self.frames += result.bits.shape[:2].numel()
        if (learned := getattr(result, "calibration", None)) is not None:
            broken = (learned.flip_rate > _BROKEN).expand(*result.bits.shape[:2], -1)
            self._faults.update(broken.nonzero()[:, -1].tolist())
        for labelling, bits in sent.items():
            wrong = (result.bits.cpu() != bits)[..., self._tones, :]
            self._errors[labelling] += int(wrong.sum())
            self._bits[labelling] += wrong.numel()

    def print_errors(self) -> None:
        """Bits and indices mean a point only under a labelling. A wrong one gives a BER of 0.5."""
        errors, bits = self._errors, self._bits
        rates = {k: errors[k] / bits[k] for k in bits if bits[k] == max(bits.values())}
        if not rates:
            return
        best = min(rates, key=rates.__getitem__)
        if OURS in rates and rates[best] > 0.8 * rates[OURS] - 2 / bits[OURS] ** 0.5:
            best = OURS
        print(f"BER {rates[best]:.3e} ({errors[best]} errors in {bits[best]} bits)")
        if best != OURS:
            print(
                f"The file labels what was sent as {best} does. The BER, and the bits and LLRs "
                f"that were written, use the labels of {OURS}; the symbols are the same in both."
            )

    def print_doubts(self, causes: Counter[int], hint: str) -> None:
        """`hint` names the options that may mend frames which do not fit their channel."""
        broken = sorted(m for m, frames in self._faults.items() if 2 * frames > self.frames)
        if broken and not causes:
            text = f"Antennas with over {_BROKEN:.0%} wrong signs in most frames, counted from 0:"
            print(text, broken)
        for cause, frames in causes.items():
            mend = f" The options {hint} mend some of these." * (cause in (1, mismatch.MISTIMED))
            text = f"in {frames} of {self.frames} frame(s), {mismatch.CAUSES[cause]}.{mend}"
            print("warning:", text, file=sys.stderr)
