"""Steps from estimates to symbols: slicing, the posterior over a constellation, and LLRs.

QAM is treated one real dimension at a time, and PSK on both parts of a number together. Bits
come in pairs: bit 2i of a label lies in the real parts of value i, and bit 2i + 1 in the
imaginary ones.
"""

import itertools
import math
import operator
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, Generic, NamedTuple

from torch import Tensor

from omod_torch.link.constellation import Alphabet, Constellation, Psk, amplitude, label
from omod_torch.ops.elementwise import run
from omod_torch.ops.steps import Math, Real, Truth, V
from omod_torch.runtime.problem import NO_PRIORS, BitPriors


class Gaussian(NamedTuple, Generic[V]):
    """A mean, and a variance per real dimension.

    From `Prepared.denoise`, the mean is complex `[B, N, W]`, and the variance real `[B, N, W]`.

    Examples:
        >>> import torch
        >>> from omod_torch import unfolding
        >>> unfolding.Gaussian(mean=torch.tensor(1 + 3j), variance=torch.tensor(0.5)).variance
        tensor(0.5000)
    """

    mean: V
    variance: V


Belief = Gaussian[Tensor]


def sum_of(values: Iterable[Real]) -> Real:
    return reduce(operator.add, values)


def _levels(width: int) -> range:
    return range(1 - 2**width, 2**width, 2)


def _parts(xp: Math, x: Real) -> tuple[Real, Real]:
    """The real and the imaginary part, each in both places."""
    other = xp.swap(x)
    return xp.pair(x, other), xp.pair(other, x)


def _paired(xp: Math, bits: list[Real], alphabet: Alphabet) -> list[Real]:
    if isinstance(alphabet, Constellation):
        return bits
    return [xp.pair(bits[i], bits[min(i + 1, len(bits) - 1)]) for i in range(0, len(bits), 2)]


def _unpaired(xp: Math, priors: BitPriors[Real], alphabet: Alphabet) -> list[Real]:
    given = [prior for prior in priors if prior is not None]
    if isinstance(alphabet, Constellation):
        return given
    return [part for prior in given for part in _parts(xp, prior)][: alphabet.bits_per_symbol]


def _labels(alphabet: Alphabet) -> list[Sequence[int]]:
    """Of each candidate: a level of one part of QAM, or a point of PSK."""
    if isinstance(alphabet, Psk):
        return [alphabet.label(k) for k in range(alphabet.order)]
    return [label(x, alphabet.width) for x in _levels(alphabet.width)]


def _candidates(
    xp: Math, cavity: Gaussian[Real], alphabet: Alphabet, priors: Sequence[Real]
) -> tuple[Sequence[Any], list[Real]]:
    """Each candidate's value, and its log2-probability up to a constant."""
    sharpness = (1 / math.log(2)) / cavity.variance
    points: Sequence[Any]
    if isinstance(alphabet, Psk):
        real, imag = _parts(xp, cavity.mean * sharpness)
        # With x² + y² = 1, the squares matter only where the two parts differ in variance.
        along, across = _parts(xp, sharpness + 0 * cavity.mean)
        places = [alphabet.point(k) for k in range(alphabet.order)]
        points = [xp.pair(real * 0 + x, y) for x, y in places]
        metrics = [real * x + imag * y + (across - along) * (x * x / 2) for x, y in places]
    else:
        points = _levels(alphabet.width)
        metrics = [(cavity.mean - x / 2) * x * sharpness for x in points]
    for prior, bits in zip(priors, zip(*_labels(alphabet), strict=True), strict=False):
        bonus = prior * (1 / math.log(2))
        metrics = [x + bonus if bit else x for x, bit in zip(metrics, bits, strict=True)]
    return points, metrics


def _relative(xp: Math, metric: Real, best: Real) -> Real:
    """A candidate's probability over that of the `best` one."""
    return xp.exp2(xp.clamp_min(metric - best, -60.0))


def posterior(
    xp: Math, cavity: Gaussian[Real], priors: BitPriors[Real] = NO_PRIORS, *, alphabet: Alphabet
) -> Gaussian[Real]:
    """A symbol's mean and variance, given its `cavity`: the symbol in Gaussian noise."""
    points, metrics = _candidates(xp, cavity, alphabet, _unpaired(xp, priors, alphabet))
    best = reduce(xp.maximum, metrics)
    pairs = [(_relative(xp, metric, best), x) for metric, x in zip(metrics, points, strict=True)]
    scale = 1 / sum_of(w for w, _ in pairs)
    mean = sum_of(w * x for w, x in pairs) * scale
    return Gaussian(mean, sum_of(w * ((x - mean) * (x - mean)) for w, x in pairs) * scale)


class Denoiser(NamedTuple):
    """EP's step from the symbols' cavity N(r, v) to their posterior ∝ P(s) N(s; r, v)."""

    alphabet: Alphabet
    priors: BitPriors[Tensor] = NO_PRIORS
    sent: Tensor | None = None
    """If given, 0 for the symbols that are known to be 0, and 1 for the others."""

    def __call__(self, cavity: Gaussian[Tensor]) -> Gaussian[Tensor]:
        found = run(posterior, cavity, self.priors, alphabet=self.alphabet)
        if self.sent is None:
            return found
        return Gaussian(found.mean * self.sent[..., 0], found.variance * self.sent)


def _by_bit(metrics: Iterable[Real], alphabet: Alphabet) -> list[list[Real]]:
    """Row 2 i holds the metrics whose bit i is 1, and row 2 i + 1 the others."""
    pairs = list(zip(metrics, _labels(alphabet), strict=True))
    rows = itertools.product(range(len(pairs[0][1])), (1, 0))
    return [[metric for metric, bits in pairs if bits[bit] == value] for bit, value in rows]


def _llrs(
    xp: Math, cavity: Gaussian[Real], priors: Sequence[Real], alphabet: Alphabet
) -> list[Real]:
    rows = _by_bit(_candidates(xp, cavity, alphabet, priors)[1], alphabet)
    best = [(row, reduce(xp.maximum, row)) for row in map(list, rows)]
    logs = [top + xp.log2(sum_of(_relative(xp, x, top) for x in row)) for row, top in best]
    return [(one - zero) * math.log(2) for one, zero in zip(logs[::2], logs[1::2], strict=True)]


def _from_bits(xp: Math, ones: Sequence[Truth], alphabet: Alphabet) -> tuple[Real, Real]:
    """The point and the label, from whether each bit is 1."""
    bits = [xp.where(one, 1.0, 0.0) for one in ones]
    if isinstance(alphabet, Constellation):
        return amplitude([1 - 2 * bit for bit in bits]), xp.join(bits)
    point = bits[0] * 0
    for k in range(alphabet.order):
        (x, y), own = alphabet.point(k), alphabet.label(k)
        differing = sum_of(abs(bit - value) for bit, value in zip(bits, own, strict=True))
        point = xp.where(differing < 0.5, xp.pair(differing + x, y), point)
    return point, xp.join(_paired(xp, bits, alphabet))


def soft_decision(
    xp: Math, cavity: Gaussian[Real], priors: BitPriors[Real], scale: Real, *, alphabet: Alphabet
) -> tuple[Real, Real, Real]:
    """The point, its label, and `scale` times the extrinsic LLRs. Each bit is decided alone."""
    known = _unpaired(xp, priors, alphabet)
    llrs = _llrs(xp, cavity, known, alphabet)
    extrinsic = [(llr - known[k] if known else llr) * scale for k, llr in enumerate(llrs)]
    llrs = [llr + known[k] for k, llr in enumerate(extrinsic)] if known else llrs
    point, bits = _from_bits(xp, [llr > 0 for llr in llrs], alphabet)
    return point, bits, xp.join(_paired(xp, extrinsic, alphabet))


def hard_decision(xp: Math, x: Real, scale: Real, *, alphabet: Alphabet) -> tuple[Real, Real]:
    """The point nearest to `scale` · x, and its label."""
    if isinstance(alphabet, Constellation):
        return _from_bits(xp, label(x * scale, alphabet.width), alphabet)
    rows = _by_bit(_candidates(xp, Gaussian(x, scale * 0 + 1), alphabet, ())[1], alphabet)
    best = [reduce(xp.maximum, row) for row in rows]
    return _from_bits(xp, [a > b for a, b in zip(best[::2], best[1::2], strict=True)], alphabet)


def nearest_level(xp: Math, x: Real, width: int) -> Real:
    return amplitude([xp.where(bit, -1.0, 1.0) for bit in label(x, width)])


def multilevel_sigmoid(xp: Math, x: Real, gamma: Real, width: int) -> Real:
    """The paper's Ω: a sigmoid of slope γ at each threshold between levels."""
    half, thresholds = gamma * 0.5, [level + 1 for level in _levels(width)[:-1]]
    return sum_of(xp.tanh((x - at) * half) for at in thresholds)


def into_hull(xp: Math, x: Real, alphabet: Alphabet) -> Real:
    """The nearest point of the constellation's convex hull: a square, a polygon or a line."""
    if isinstance(alphabet, Constellation):
        return xp.clamp_max(xp.clamp_min(x, -alphabet.bound), alphabet.bound)
    (real, imag), half = _parts(xp, x), math.pi / alphabet.order
    reach, normal = real * 0 - 1, x
    for k in range(alphabet.order):  # find the edge that x faces
        c, s = math.cos((2 * k + 1) * half), math.sin((2 * k + 1) * half)
        along = real * c + imag * s
        normal = xp.where(along > reach, xp.pair(along * 0 + c, s), normal)
        reach = xp.maximum(reach, along)
    tangent = xp.pair(-xp.swap(normal), xp.swap(normal))
    side = x * tangent + xp.swap(x * tangent)
    side = xp.clamp_max(xp.clamp_min(side, -math.sin(half)), math.sin(half))
    return xp.where(reach < round(math.cos(half), 15), x, normal * math.cos(half) + tangent * side)
