"""Errors of timing that the receiver cannot mend: it marks their slot, and says what it found."""

import math
import warnings

import torch
from torch import Tensor

from omod_torch.receivers.joint import Joint, State
from omod_torch.receivers.reception import Reception
from omod_torch.runtime.mismatch import MismatchWarning
from omod_torch.steps.phases import squares
from omod_torch.steps.timing import FEWEST_TONES, mistimings

# A share of the noise that counts: 1 dB.
_NOTICED = 0.2
# The probability of a wrong offset that is told of. The prior's heavy tails alone give up to 1%.
_IN_DOUBT = 0.05
_LATE = (
    "The symbols are cut about {0} samples late, so that each runs into the next, and their slot "
    "is marked in result.suspect. Start each symbol {0} samples sooner, or use from_stream."
)
_OUT_OF_STEP = (
    "Beside the pilots, data symbol {} is {}, and its slot is marked in result.suspect. Check the "
    "length of each cyclic prefix, and whether samples were lost."
)
_TURNED = (
    "Data symbol {} is cut rightly, but lies {}° off the constellation, and is marked in "
    "result.suspect. It may carry another constellation, as a header in BPSK does, which an "
    "omod.ResourceGrid can describe; or its phase has jumped."
)
_UNSURE = (
    "The slot does not settle the carrier offsets of the users {}, or the phase between symbols. "
    "So their symbols may be turned, and it is marked in result.suspect. A further pilot symbol "
    "would settle the first, and symbol_phase the second."
)


def late_by(joint: Joint, state: State, h: Tensor, row: int) -> int:
    """By how many samples a slot on `h [M, N, W]` was cut too late, if that costs 1 dB; or else 0.

    A path that comes d samples before the cut ends in d samples of the next symbol. That differs
    from the model by 2 d / W of its power.
    """
    layout, size = joint.slots.layout, h.shape[2]
    numbers = torch.fft.fftfreq(size, 1 / size).to(h.real)
    low, high = numbers[layout.tones].aminmax()
    taper = (math.pi * (numbers - low) / (high - low + 1)).sin().square()  # against sidelobes
    blur = 2 * size / (high - low + 1) - 1
    power = squares(torch.fft.ifft(h * taper * layout.tones)).sum(0)
    power = power / (power.sum(1, keepdim=True) + 1e-30)
    early = torch.arange(size // 4 + 1, device=h.device)
    spilt = power[:, -early] * (2 * (early - blur).clamp_min(0) / size)
    variance = joint.slots.by_slot(state.cavity.variance)[row].sum(3)
    noise = (variance * layout.data).sum((0, 2)) / layout.data.sum((0, 2)).clamp_min(1)
    if not (spilt.sum(1) > _NOTICED * noise / layout.alphabet.energy).any():
        return 0
    return int(early[(spilt > _NOTICED * spilt.max()).any(0)].max())


def mark_mistimed(
    joint: Joint, state: State, result: Reception, rows: list[int], values: Tensor
) -> None:
    """Mark these `rows` of the `result`, and shrink the LLRs that their timing puts in doubt.

    `values` are the `cavity_harmonics` of the `state`.
    """
    assert result.llr is not None and result.suspect is not None
    assert result.silent is not None and result.h_by_symbol is not None
    layout, alignment = joint.slots.layout, state.alignment
    told: list[tuple[int, int | slice, str]] = []
    if alignment is not None and layout.grid.cyclic_prefix is None:
        lates = {b: late_by(joint, state, result.h_by_symbol[b, 0], b) for b in rows}
        told += [(b, slice(None), _LATE.format(late)) for b, late in lates.items() if late]
    if layout.size >= FEWEST_TONES:
        values = values * ~result.silent[..., None]
        for (b, symbol), error in mistimings(values, layout.alphabet, layout.tones).items():
            result.llr[b, symbol] *= error.sound[:, None]
            if abs(error.early) < 0.25:
                told.append(
                    (b, symbol, _TURNED.format(symbol, abs(round(math.degrees(error.turn)))))
                )
            elif not any(x[0] == b and x[1] == slice(None) for x in told):
                told.append((b, slice(None), _OUT_OF_STEP.format(symbol, error)))
    if alignment is not None and alignment.doubt is not None:
        doubt = alignment.doubt * (alignment.doubt > _IN_DOUBT) * ~result.silent.all(1)
        for b in doubt.any(1).nonzero()[:, 0].tolist():
            told.append((b, slice(None), _UNSURE.format(doubt[b].nonzero()[:, 0].tolist())))
            # A wrong offset spoils the further half of the symbols, and half of their bits.
            most = -(doubt[b] / 4).logit()[:, None, None]
            result.llr[b] = result.llr[b].clamp(-most, most)
    for b, symbols, text in (x for x in told if x[0] in rows):
        result.suspect[b, symbols] = True
        warnings.warn(text, MismatchWarning, stacklevel=2)
