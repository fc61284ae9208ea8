"""Steps from estimates to symbols: slicing, the posterior over a constellation, and LLRs.

QAM is treated one real dimension at a time, and PSK on both parts of a number together. Bits
come in pairs: bit 2i of a label lies in the real parts of value i, and bit 2i + 1 in the
imaginary ones.
"""

import functools
import math
from collections.abc import Sequence
from typing import Generic, NamedTuple

from torch import Tensor

from omod_torch.link.constellation import Alphabet, Constellation, Psk, amplitude, label
from omod_torch.ops.elementwise import run
from omod_torch.ops.steps import Math, Real, V
from omod_torch.runtime.problem import NO_PRIORS, BitPriors


class Gaussian(NamedTuple, Generic[V]):
    """A mean, and a variance per real dimension."""

    mean: V
    variance: V


class _Candidate(NamedTuple):
    metric: Real
    """Its log2-probability, up to a constant."""
    point: Real | float
    label: Sequence[int]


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


def _candidates(
    xp: Math, cavity: Gaussian[Real], alphabet: Alphabet, priors: Sequence[Real]
) -> list[_Candidate]:
    sharpness = (1 / math.log(2)) / cavity.variance
    if isinstance(alphabet, Psk):
        (real, imag), found = _parts(xp, cavity.mean * sharpness), []
        # With x² + y² = 1, the squares matter only where the two parts differ in variance.
        along, across = _parts(xp, sharpness + 0 * cavity.mean)
        for k in range(alphabet.order):
            x, y = alphabet.point(k)
            metric = real * x + imag * y + (across - along) * (x * x / 2)
            found.append(_Candidate(metric, xp.pair(real * 0 + x, y), alphabet.label(k)))
    else:
        found = [
            _Candidate((cavity.mean - x / 2) * x * sharpness, x, label(x, alphabet.width))
            for x in _levels(alphabet.width)
        ]
    for bit, prior in enumerate(priors):
        bonus = prior * (1 / math.log(2))
        found = [c._replace(metric=c.metric + bonus) if c.label[bit] else c for c in found]
    return found


def _sum(terms: Sequence[Real]) -> Real:
    return sum(terms[1:], terms[0])


def _weights(xp: Math, candidates: Sequence[_Candidate]) -> tuple[Real, list[Real]]:
    """The largest metric, and each candidate's probability relative to that one's."""
    best = functools.reduce(xp.maximum, [c.metric for c in candidates])
    return best, [xp.exp2(xp.clamp_min(c.metric - best, -60.0)) for c in candidates]


def posterior(
    xp: Math, cavity: Gaussian[Real], priors: BitPriors[Real] = NO_PRIORS, *, alphabet: Alphabet
) -> Gaussian[Real]:
    """A symbol's mean and variance, given its `cavity`: the symbol in Gaussian noise."""
    candidates = _candidates(xp, cavity, alphabet, _unpaired(xp, priors, alphabet))
    pairs = list(zip(_weights(xp, candidates)[1], candidates, strict=True))
    scale = 1 / _sum([weight for weight, _ in pairs])
    mean = _sum([weight * c.point for weight, c in pairs]) * scale
    squares = [weight * ((c.point - mean) * (c.point - mean)) for weight, c in pairs]
    return Gaussian(mean, _sum(squares) * scale)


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


def _llrs(
    xp: Math, cavity: Gaussian[Real], priors: Sequence[Real], alphabet: Alphabet
) -> list[Real]:
    candidates, llrs = _candidates(xp, cavity, alphabet, priors), []
    for bit in range(len(candidates[0].label)):
        one, for_one = _weights(xp, [c for c in candidates if c.label[bit]])
        zero, for_zero = _weights(xp, [c for c in candidates if not c.label[bit]])
        llrs.append((one - zero + xp.log2(_sum(for_one) / _sum(for_zero))) * math.log(2))
    return llrs


def _from_bits(xp: Math, signs: list[Real], alphabet: Alphabet) -> tuple[Real, Real]:
    """The point and the label for bits given as values that are positive for 1."""
    bits = [xp.where(sign > 0, 1.0, 0.0) for sign in signs]
    if isinstance(alphabet, Constellation):
        return amplitude([1 - 2 * bit for bit in bits]), xp.join(bits)
    point = bits[0] * 0
    for k in range(alphabet.order):
        (x, y), own = alphabet.point(k), alphabet.label(k)
        differing = _sum([abs(bit - value) for bit, value in zip(bits, own, strict=True)])
        point = xp.where(differing < 0.5, xp.pair(differing + x, y), point)
    return point, xp.join(_paired(xp, bits, alphabet))


def soft_decision(
    xp: Math, cavity: Gaussian[Real], priors: BitPriors[Real], scale: Real, *, alphabet: Alphabet
) -> tuple[Real, Real, Real]:
    """The point, its label, and `scale` times the extrinsic LLRs. Each bit is decided alone."""
    known = _unpaired(xp, priors, alphabet)
    llrs = _llrs(xp, cavity, known, alphabet)
    if not known:
        extrinsic = [llr * scale for llr in llrs]
    else:
        extrinsic = [(llr - prior) * scale for llr, prior in zip(llrs, known, strict=True)]
        llrs = [llr + prior for llr, prior in zip(extrinsic, known, strict=True)]
    return *_from_bits(xp, llrs, alphabet), xp.join(_paired(xp, extrinsic, alphabet))


def hard_decision(xp: Math, x: Real, scale: Real, *, alphabet: Alphabet) -> tuple[Real, Real]:
    """The point nearest to `scale` · x, and its label."""
    if isinstance(alphabet, Constellation):
        bits = label(x * scale, alphabet.width)
        return _from_bits(xp, [xp.where(bit, 1.0, 0.0) for bit in bits], alphabet)
    found, signs = _candidates(xp, Gaussian(x, scale * 0 + 1), alphabet, ()), []
    for bit in range(alphabet.bits_per_symbol):
        one, zero = (
            functools.reduce(xp.maximum, [c.metric for c in found if c.label[bit] == value])
            for value in (1, 0)
        )
        signs.append(one - zero)
    return _from_bits(xp, signs, alphabet)


def nearest_level(xp: Math, x: Real, width: int) -> Real:
    return amplitude([xp.where(bit, -1.0, 1.0) for bit in label(x, width)])


def multilevel_sigmoid(xp: Math, x: Real, gamma: Real, width: int) -> Real:
    """The paper's Ω: a sigmoid of slope γ at each threshold between levels."""
    half, thresholds = gamma * 0.5, [level + 1 for level in _levels(width)[:-1]]
    return _sum([xp.tanh((x - at if at else x) * half) for at in thresholds])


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
