"""What equalised symbols show of their phase, and whether a frame was cut where `h` assumes."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from omod_torch.link.constellation import Alphabet, Psk, all_labels
from omod_torch.ops import as_pairs, both_parts
from omod_torch.steps.fit import FALSE_ALARMS

# The least noise on an equalised symbol, as a share of its power: -17 dB. Its scale and its channel
# are not known better, so that finer rings of a constellation would mislead.
_LEAST_NOISE = 0.02


def squares(x: Tensor) -> Tensor:
    """|x|²."""
    return both_parts(as_pairs(x).square())


def equalise(y: Tensor, h: Tensor, noise: float, energy: float) -> tuple[Tensor, Tensor]:
    """Unbiased LMMSE estimates `[T, N, K]` of symbols of that `energy`, from `y [T, M, K]` on K
    tones; and the variance `[N, K]` of their noise, as the residual shows it."""
    h, y = h.permute(2, 0, 1).contiguous(), y.permute(2, 1, 0).contiguous()
    (antennas, users), loading = h.shape[1:], noise / energy
    inverse = torch.linalg.inv(h.mH @ h + loading * torch.eye(users).to(h))
    symbols, variance = inverse @ (h.mH @ y), inverse.diagonal(0, 1, 2).real
    gain = (1 - loading * variance).clamp_min(1e-3)
    # With no more antennas than users, the residual shows nothing.
    left = squares(y - h @ symbols).mean((0, 2)).sum() / (antennas - gain.mean(0).sum())
    left = left if antennas > users else noise
    return (symbols / gain[..., None]).permute(2, 1, 0), (left * variance / gain).T


def symmetry(alphabet: Alphabet) -> int:
    return alphabet.order if isinstance(alphabet, Psk) else 4


def harmonics(
    symbols: Tensor, variance: Tensor, alphabet: Alphabet, cells: Tensor | bool = True
) -> Tensor:
    """For `symbols [T, N, tones]` in noise of this `variance`: c such that Re c exp(-j K θ) is the
    log-likelihood that a symbol was turned by θ. It is 0 but in the `cells` that hold `alphabet`.

    That is the K-th harmonic of ln p(r exp(jθ)) at the symbol's own radius r, from a table.
    """
    order, device = symmetry(alphabet), symbols.device
    labels = all_labels(alphabet.bits_per_symbol, device)
    weights = torch.ones_like(symbols.real) * cells
    weights = weights / weights.sum((0, 2), keepdim=True).clamp_min(1)
    size = (squares(symbols) * (weights > 0)).sqrt()
    power = (size.square() * weights).sum((0, 2), keepdim=True).clamp_min(1e-30)
    noise = (variance * weights).sum((0, 2), keepdim=True) / power
    noise = noise.clamp(_LEAST_NOISE, 1).view(-1, 1, 1, 1)
    points = alphabet.from_bits(labels)[:, None] * ((1 - noise[..., 0]) / alphabet.energy).sqrt()
    radii, turns = torch.arange(64, device=device) / 24, torch.arange(8, device=device) / 8
    grid = radii[:, None] * torch.exp(2j * math.pi * turns / order)
    logs = (-squares(grid - points[..., None]) / noise).logsumexp(1)
    table = 2 * (logs * torch.exp(2j * math.pi * turns)).mean(2)
    rows = (24 * size * power.rsqrt()).round()
    users = torch.arange(len(table), device=device)[:, None]
    phases = symbols * ((weights > 0) / size.clamp_min(1e-20))
    for _ in range(order.bit_length() - 1):  # far quicker than a complex power
        phases = phases * phases
    return table[users, rows.long().clamp(0, 63)].conj() * phases


FEWEST_TONES = 16
"""With fewer, a delay of one sample turns neighbouring tones by a large part of the symmetry."""
_POINTS = 8  # of the delay, to a turn of the harmonic across the band
_FLAT = 0.4  # the correlation of tones W/8 apart: 5 equal taps have 0.48 (`test_timing`)


class Mistiming(NamedTuple):
    early: float
    """In samples."""
    turn: float
    """In radians, up to the constellation's symmetry."""
    sound: Tensor
    """`[W]` bool: the tones that this turns too little to move a symbol past a boundary."""

    def __str__(self) -> str:
        side, degrees = "early" if self.early > 0 else "late", round(math.degrees(self.turn))
        return f"cut {abs(self.early):.1f} samples {side}, and turned by {degrees}°"


def twisted(signs: np.ndarray) -> bool:
    """A quick look at the LLRs `[B, N, W, 2]` of QAM's two signs: whether the fourth powers of the
    symbols have their peak at a delay other than 0, or away from the negative real axis.

    The levels 1, 3 and 7 have LLRs in the ratio 1 : 4 : 16, so the power 3/4 about restores them.
    """
    size = abs(llr := signs.astype(np.float64, order="C"))
    squared = np.square(np.copysign(np.sqrt(size * np.sqrt(size)), llr).view(np.complex128))
    delays = np.fft.fft(np.add.reduce((squared * squared).reshape(-1, signs.shape[2])))
    undelayed = delays.item(0)
    return abs(undelayed.imag) > -undelayed.real or bool(abs(delays).argmax())


def mistiming(
    q: Tensor, h: Tensor, noise_var: float, alphabet: Alphabet, tones: Tensor
) -> Mistiming | None:
    """For one frame, `q [M, W]` and `h [M, N, W]`; None if it shows no error that matters."""
    size, h = q.shape[1], h[..., tones]
    gain = float(h.abs().square().mean()) + 1e-30
    power = h.shape[1] * alphabet.energy * h.shape[2] / size + noise_var / gain
    # The ADC outputs are taken for signs, which keep 2 / π of the input's power (Bussgang, 1952).
    y = torch.fft.fft(q, norm="ortho") * (math.pi / 2 * power / q.abs().square().mean()).sqrt()
    noise = noise_var / gain + (math.pi / 2 - 1) * power
    symbols, variance = equalise(y[None, :, tones], h / gain**0.5, noise, alphabet.energy)
    # On a channel that is nearly flat the signs' distortion looks like signal, and is not counted.
    alike = (h.conj() * h.roll(size // 8, 2)).sum((0, 2)).abs().sum() / squares(h).sum()
    values = harmonics(symbols, variance, alphabet)[None]
    return mistimings(values, alphabet, tones, calibrated=bool(alike < _FLAT)).get((0, 0))


def mistimings(
    values: Tensor, alphabet: Alphabet, tones: Tensor, calibrated: bool = True
) -> dict[tuple[int, int], Mistiming]:
    """The errors that matter among B slots of T symbols, from their harmonics `[B, T, N, K]`.

    Unless they are `calibrated` log-likelihoods, a peak must also stand out of their own spread.
    """
    order, count = symmetry(alphabet), _POINTS * len(tones)
    frequencies = torch.fft.fftfreq(len(tones)).to(values.real)
    symbols, values = values.shape[1], values.flatten(0, 1)
    padded = values.new_zeros(len(values), count)
    padded[:, (frequencies[tones] * len(tones)).round().long()] = values.sum(1)
    logs = torch.fft.ifft(padded, norm="forward")
    peaks, places = squares(logs).max(1)
    limit = math.log(symbols * count / FALSE_ALARMS)
    shown = peaks.sqrt() - logs[:, 0].real > limit
    if not calibrated:
        shown &= peaks > limit * squares(values).sum((1, 2))
    harmless = min(math.pi / (2 * order), math.asin(1 / (math.sqrt(2) * alphabet.bound)))
    found = {}
    for symbol in shown.nonzero()[:, 0].tolist():
        best = int(places[symbol])
        early = ((best + count // 2) % count - count // 2) / (_POINTS * order)
        turn = float(logs[symbol, best].angle()) / order
        sound = (turn - 2 * math.pi * early * frequencies).abs() < harmless
        if not sound[tones].all():
            found[divmod(symbol, symbols)] = Mistiming(early, turn, sound)
    return found
