"""What the spread between training seeds adds to the uncertainty of an error rate.

Every seed meets every frame, as every reader meets every case in the design of Obuchowski and
Rockette (1995). As there, the variance of a log rate is that between the seeds, plus what the
frames add beyond it. The degrees of freedom follow Hillis (2007).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

Z_95 = 1.959963984540054
"""The normal quantile at 0.975."""
_POOLED_SHARE = 0.3
"""Of the variance that both sides share, in Satterthwaite's degrees of freedom. With none, as in
Welch's test, two seeds a side give p < 0.05 in only about 2% of the runs."""
_DOUBT = 4.0
"""A variance of ν degrees of freedom may well be 1 + _DOUBT / ν times larger. Without this, two
seeds fail test_equal_methods_differ_in_one_run_of_twenty."""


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
