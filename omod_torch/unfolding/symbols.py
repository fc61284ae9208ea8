"""From estimates to symbols: soft slicing, the QAM posterior, decisions and LLRs.

Functions that take `xp` are elementwise steps for `Operator.map`, on one real dimension with
`width` bits.
"""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from omod_torch.link import Constellation
from omod_torch.link.constellation import amplitude, label
from omod_torch.ops.ofdm import OfdmOperator
from omod_torch.ops.operator import per_frame
from omod_torch.unfolding.result import Detection


def _levels(width: int) -> range:
    return range(1 - 2**width, 2**width, 2)


def nearest_level(xp: Any, x: Any, width: int) -> Any:
    return amplitude([xp.where(bit, -1.0, 1.0) for bit in label(x, width)])


def multilevel_sigmoid(xp: Any, x: Any, gamma: Any, width: int) -> Any:
    """The paper's Ω: a sigmoid of slope γ at each threshold between levels."""
    first, *rest = [xp.tanh((x - (level + 1)) * (gamma * 0.5)) for level in _levels(width)[:-1]]
    return sum(rest, first)


def _weights(xp: Any, r: Any, sharpness: Any, levels: list[int]) -> tuple[Any, list[Any]]:
    """The largest log2-likelihood among `levels`, and each one's likelihood relative to it."""
    metrics = [(r - level / 2) * level * sharpness for level in levels]
    best = functools.reduce(xp.maximum, metrics)
    return best, [xp.exp2(xp.clamp_min(metric - best, -60.0)) for metric in metrics]


def posterior(xp: Any, r: Any, variance: Any, width: int) -> tuple[Any, Any]:
    """The mean and variance of a uniform level, given r = level + Gaussian noise."""
    levels = list(_levels(width))
    _, weights = _weights(xp, r, (1 / math.log(2)) / variance, levels)
    scale = 1 / sum(weights)
    mean = sum(w * level for w, level in zip(weights, levels, strict=True)) * scale
    moments = [
        w * ((level - mean) * (level - mean)) for w, level in zip(weights, levels, strict=True)
    ]
    return mean, sum(moments) * scale


def _bit_llrs(xp: Any, r: Any, variance: Any, width: int) -> list[Any]:
    llrs, sharpness = [], (1 / math.log(2)) / variance
    for bit in range(width):
        ones = [level for level in _levels(width) if label(level, width)[bit]]
        zeros = [level for level in _levels(width) if level not in ones]
        (one, for_one), (zero, for_zero) = (_weights(xp, r, sharpness, s) for s in (ones, zeros))
        llrs.append((one - zero + xp.log2(sum(for_one) / sum(for_zero))) * math.log(2))
    return llrs


def llr(xp: Any, r: Any, variance: Any, *, width: int) -> Any:
    """Exact LLRs for r = level + Gaussian noise, in the order of the labels."""
    return xp.join(_bit_llrs(xp, r, variance, width))


def _from_bits(xp: Any, bits: list[Any]) -> tuple[Any, Any]:
    level = amplitude([xp.where(bit, -1.0, 1.0) for bit in bits])
    return level, xp.join([xp.where(bit, 1.0, 0.0) for bit in bits])


def _hard(xp: Any, x: Any, scale: Any, *, width: int) -> tuple[Any, Any]:
    return _from_bits(xp, label(x * scale, width))


def _soft(xp: Any, r: Any, variance: Any, *, width: int) -> tuple[Any, Any, Any]:
    llrs = _bit_llrs(xp, r, variance, width)
    return *_from_bits(xp, [value > 0 for value in llrs]), xp.join(llrs)


def _power(xp: Any, x: Any) -> Any:
    return xp.total(x * x)


def _counts(iterations: Tensor | int, like: Tensor) -> Tensor:
    if isinstance(iterations, Tensor):
        return iterations
    return torch.full(like.shape[:1], iterations, device=like.device)


def decide(
    op: OfdmOperator,
    constellation: Constellation,
    estimate: Tensor,
    iterations: Tensor | int,
    rescale: bool,
) -> Detection:
    """Slice `estimate`; with `rescale`, after scaling each frame to the mean power Es."""
    x = estimate.detach()
    scale: Tensor | float = 1.0
    if rescale:
        power = per_frame(op.map(_power, x)) / (op.users * op.used * constellation.energy)
        scale = power.clamp_min(torch.finfo(x.dtype).tiny).rsqrt()
    symbols, bits = op.map(_hard, x, scale, width=constellation.width)
    return Detection(estimate, symbols.to(x.dtype), bits.to(torch.int8), _counts(iterations, x))


def decide_softly(
    op: OfdmOperator,
    constellation: Constellation,
    estimate: Tensor,
    iterations: Tensor | int,
    r: Tensor,
    variance: Tensor,
) -> Detection:
    """LLRs for r = symbol + Gaussian noise, and each bit decided by its LLR's sign."""
    symbols, bits, llrs = op.map(_soft, r, variance, width=constellation.width)
    return Detection(
        estimate, symbols.to(r.dtype), bits.to(torch.int8), _counts(iterations, r), llrs
    )
