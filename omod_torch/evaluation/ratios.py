"""Intervals for the ratio of two error rates, and what the spread between training seeds adds."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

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


class Sample(NamedTuple):
    """One method's errors at one point."""

    errors: np.ndarray
    """`[seeds, frames]`."""
    trials: float
    """The bits, symbols or blocks of one frame."""
    trained: bool = False
    """Whether another seed would have given another model."""
    frames: np.ndarray | None = None
    """A number for each frame, by which two samples are paired; by default its place."""

    @property
    def rate(self) -> float:
        return float(self.errors.mean()) / self.trials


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
        centred = (first - common) / len(first), (ratio * second - common) / len(second)
        differences = by_frame(*centred)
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


Z_95 = 1.959963984540054
"""The normal quantile at 0.975."""
_POOLED_SHARE = 0.3
"""Of the variance that both sides share, in Satterthwaite's degrees of freedom. With none, as in
Welch's test, two seeds a side give p < 0.05 in only about 2% of the runs."""
_DOUBT = 4.0
"""A variance of ν degrees of freedom may well be 1 + _DOUBT / ν times larger. Without this, two
seeds fail test_equal_methods_differ_in_one_run_of_twenty."""


class Spread(NamedTuple):
    """The variance between seeds of a log rate, or of the log ratio of two."""

    variance: float
    from_frames: float
    """The part of it that equally good seeds would show too."""
    freedom: float

    def with_frames(self, variance: float) -> tuple[float, float]:
        """The whole variance and its degrees of freedom, given the `variance` between frames."""
        excess = max(0.0, variance - self.from_frames)
        doubted = self.variance * (1 + _DOUBT / self.freedom)
        freedom = self.freedom * (1 + excess / doubted) ** 2 if doubted else math.inf
        return self.variance + excess, min(freedom, 1e9)


def _of_one_seed(errors: np.ndarray) -> tuple[float, float]:
    """The jackknife's variance of one seed's log rate, and the part that is due to the frames."""
    if len(errors) < 2:
        return 0.0, 0.0
    totals = errors.sum(1) + 0.5  # Haldane's half error keeps the logarithm finite
    others = np.log(totals.sum() - totals)
    within = errors.var(0, ddof=1).sum() / totals.mean() ** 2
    between = (len(totals) - 1) ** 2 * (others - others[0]).var(ddof=1)
    # Counts are whole, so few errors often tie by chance. That shows no more than half an error.
    tie = min(within, (0.5 / totals.mean()) ** 2)
    return float(max(between, tie)), float(within)


def spread(samples: Sequence[Sample]) -> Spread | None:
    """Of one method, or of two together; None if neither has several seeds.

    A single trained model takes the other side's, and a detector without training has none.
    """
    varying = [sample for sample in samples if sample.trained or len(sample.errors) > 1]
    seeds = np.array([len(sample.errors) for sample in varying])
    if not (seeds > 1).any():
        return None
    own, freedom = np.array([_of_one_seed(sample.errors) for sample in varying]), seeds - 1
    shares = freedom / freedom.sum()
    weights = (seeds > 1) * (1 / seeds + (seeds == 1).sum())
    variance, from_frames = weights @ own
    if not variance:
        return Spread(0.0, from_frames, freedom.sum())
    terms = weights * ((1 - _POOLED_SHARE) * own[:, 0] + _POOLED_SHARE * shares @ own[:, 0])
    satterthwaite = terms.sum() ** 2 / (terms**2 / freedom.clip(min=1)).sum()
    return Spread(variance, from_frames, satterthwaite)


def widened(sample: Sample, low: float, high: float) -> tuple[float, float]:
    """The 95% interval of a method's rate, from the one that allows for the frames alone."""
    from scipy import special

    if (between := spread([sample])) is None or not (rate := sample.rate):
        return low, high

    def factor(limit: float) -> float:
        variance, freedom = between.with_frames((math.log(limit / rate) / Z_95) ** 2)
        return math.exp(min(special.stdtrit(freedom, 0.975) * math.sqrt(variance), 700))

    return low and min(low, rate / factor(low)), min(1.0, max(high, rate * factor(high)))
