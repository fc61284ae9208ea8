"""What linearly equalised symbols show of their own phase, before any is decided.

A constellation looks the same after a K-th of a turn, so the K-th power of a symbol's phase does
not depend on what was sent (Viterbi and Viterbi, 1983).
"""

import math

import torch
from torch import Tensor

from omod_torch.link.constellation import Alphabet, Psk
from omod_torch.ops.elementwise import as_pairs, both_parts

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
    width, order, device = alphabet.bits_per_symbol, symmetry(alphabet), symbols.device
    labels = (
        torch.arange(2**width, device=device)[:, None] >> torch.arange(width, device=device) & 1
    )
    weights = torch.ones_like(symbols.real) * cells
    weights = weights / weights.sum((0, 2), keepdim=True).clamp_min(1)
    size = (squares(symbols) * (weights > 0)).sqrt()
    power = (size.square() * weights).sum((0, 2), keepdim=True).clamp_min(1e-30)
    noise = (
        ((variance * weights).sum((0, 2), keepdim=True) / power)
        .clamp(_LEAST_NOISE, 1)
        .view(-1, 1, 1, 1)
    )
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
