"""The ratio of two error rates, with its test and its interval.

A function gives the p-value of each conceivable ratio. `p` is its value at 1, and the interval
holds the ratios that it does not reject. So the two never disagree.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from omod_torch.evaluation.seeds import Z_95, Sample, spread

_LEVEL = 0.05
_ENUMERATED = 10
"""So many of the largest differences get every pattern of signs. The others sum to a Gaussian."""
_SIGNS = np.array(list(itertools.product((-1.0, 1.0), repeat=_ENUMERATED)))
_FARTHEST = 32.0
"""A limit whose logarithm is farther than this from the estimate's counts as none."""
_LEAST_SHARE = 1 / 6
"""Of the frames' variance: seeds that agree by chance must not turn noise into a finding; see
test_few_errors_make_no_finding."""


class Ratio(NamedTuple):
    ratio: float | None
    """None if neither side made an error."""
    ratio_low: float
    ratio_high: float
    p: float


class Estimate(NamedTuple):
    """A rate with its 95% interval."""

    rate: float
    low: float
    high: float


_UNKNOWN = Ratio(None, 0.0, math.inf, 1.0)


def _two_sided(score: float) -> float:
    return math.erfc(score / math.sqrt(2))


def _swap_score(differences: np.ndarray) -> float:
    """How unusual the sum of `differences` is if each may have either sign, as a normal score.

    This is Fisher's randomisation test, with ties counted half (Lancaster's mid-p).
    """
    from scipy import special

    sizes = np.concatenate((np.zeros(_ENUMERATED), np.abs(differences[differences != 0])))
    sizes.partition(-_ENUMERATED)
    tie = 1e-9 * sizes.max() or 1.0
    rest = max(float(np.linalg.norm(sizes[:-_ENUMERATED])), tie)
    tails = special.log_ndtr((_SIGNS @ sizes[-_ENUMERATED:] - abs(differences.sum())) / rest)
    log_p = tails.max() + math.log(np.exp(tails - tails.max()).mean())
    return max(0.0, -float(special.ndtri_exp(log_p)))


def _pairing(a: Sample, b: Sample) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """From values for the frames of `a` and of `b`, to their difference in each frame of either."""
    own = [np.arange(x.errors.shape[1]) if x.frames is None else x.frames for x in (a, b)]
    places = np.unique(np.concatenate(own), return_inverse=True)[1]
    return lambda first, second: np.bincount(places, np.concatenate((first, -second)))


def _frames_score(a: Sample, b: Sample) -> Callable[[float], float]:
    """The normal score of the hypothesis that the rates of these very models have some ratio.

    At the ratio 1 the two may swap their errors in any frame, which gives an exact test. Away from
    it that gives way to Fieller's test, with the variance that the hypothesis expects.
    """
    first, second = (sample.errors.mean(0) / sample.trials for sample in (a, b))
    (x, m), (y, n) = ((sample.rate, sample.errors.size * sample.trials) for sample in (a, b))
    scatter = (first.var() / len(first) + second.var() / len(second)) / (x / m + y / n)
    cluster = max(1.0, float(scatter))  # how many errors come together
    by_frame = _pairing(a, b)

    def score(ratio: float) -> float:
        common = (first.sum() + ratio * second.sum()) / (len(first) + len(second))
        differences = by_frame(
            (first - common) / len(first), (ratio * second - common) / len(second)
        )
        gap, exact = abs(x - ratio * y), min(ratio, 1 / ratio)
        if not (size := float(np.linalg.norm(differences))):
            return 0.0
        if not (plain := exact * _swap_score(differences) + (1 - exact) * gap / size):
            return 0.0
        # The variances of Poisson counts: of the errors that came, and of those expected.
        seen, expected = x / m + ratio**2 * y / n, ratio * (x / n + y / m)
        variance = (gap / plain) ** 2
        variance += min(cluster, variance / seen) * (expected - seen)
        # Even if the two agree in every frame, a gap would have to come one error at a time.
        return gap / math.sqrt(max(variance, gap * min(1 / m, ratio / n), 1e-300))

    return score


def _frames_variance(a: Sample, b: Sample) -> float:
    """Of the log ratio, by the delta method."""
    means = [sample.errors.mean(0) for sample in (a, b)]
    shares = [(x - x.mean()) / (x.sum() or 1) for x in means]
    return float(np.square(_pairing(a, b)(*shares)).sum())


def paired(a: Sample, b: Sample) -> Ratio:
    """The rate of `a` over that of `b`, from the errors of each seed in each frame."""
    from scipy import special

    if not (a.rate or b.rate):
        return _UNKNOWN
    x, y = (sample.rate or 0.5 / (sample.errors.size * sample.trials) for sample in (a, b))
    centre, frames_score, seeds = math.log(x / y), _frames_score(a, b), spread((a, b))
    plain = _frames_variance(a, b)

    def p_of(log_ratio: float) -> float:
        distance = abs(log_ratio - centre)
        if distance < 1e-12 or not (score := frames_score(math.exp(log_ratio))):
            return 1.0
        if seeds is None:
            return _two_sided(score)
        variance, freedom = seeds.with_frames(plain)
        student = special.stdtr(freedom, -distance / math.sqrt(variance or 1e-300))
        # Where a few frames hold most errors, swapping finds a variance that Student's test misses.
        missed = max(1 - plain * (score / distance) ** 2, _LEAST_SHARE)
        return max(2 * float(student), _two_sided(score / math.sqrt(missed)))

    return _inverted(p_of, centre, a.rate, b.rate)


def unpaired(a: Estimate, b: Estimate) -> Ratio:
    """The same from two intervals alone, as if on other frames (Donner and Zou, 2012)."""
    if not (a.rate or b.rate):
        return _UNKNOWN

    def p_of(log_ratio: float) -> float:
        ratio = math.exp(log_ratio)
        x, y = (a.low, b.high) if a.rate > ratio * b.rate else (a.high, b.low)
        margin = math.hypot(a.rate - x, ratio * (b.rate - y))
        return _two_sided(Z_95 * abs(a.rate - ratio * b.rate) / max(margin, 1e-300))

    centre = math.log((a.rate or a.high / 100) / (b.rate or b.high / 100))
    return _inverted(p_of, centre, a.rate, b.rate)


def _inverted(p_of: Callable[[float], float], centre: float, x: float, y: float) -> Ratio:
    """x / y, between the log ratios on either side of `centre` at which `p_of` falls to 0.05."""
    from scipy import optimize

    p = p_of(0.0)

    def limit(side: int) -> float:
        inner, step = 0.0 if side * centre <= 0 and p >= _LEVEL else centre, 0.25
        outer = 0.0 if side * centre < 0 and p < _LEVEL else inner + side * step
        while p_of(outer) >= _LEVEL:
            if (step := 2 * step) > _FARTHEST:
                return math.exp(side * math.inf)
            inner, outer = outer, outer + side * step
        # Halving keeps to the inside of the bracket, and so to the right side of 1.
        return math.exp(optimize.bisect(lambda v: p_of(v) - _LEVEL, inner, outer, xtol=1e-4))

    return Ratio(x / y if y else math.inf, limit(-1) if x else 0.0, limit(1) if y else math.inf, p)
