"""EP's linear model: the Gaussian posterior of s and of z = A s, under both kinds of sites.

With the likelihood's sites (η, λ) and the prior's N(m, diag(w)), it is

    C = (Aᴴ diag(λ) A + diag(1 / w))⁻¹,   ŝ = C (Aᴴ η + m / w).

`FullLmmse` is just that. `ToneLmmse` takes one λ for all samples of an antenna, as GEC-SR does (He,
Wen and Jin, 2017). Then Fᴴ diag(λ) F is diagonal, and C falls into one N×N matrix for each tone.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from omod_torch.ops import Math, Real
from omod_torch.ops.dense import DenseMatrices, DenseOperator
from omod_torch.ops.elementwise import as_pairs, elementwise
from omod_torch.ops.operator import Matrices, Operator, Solution
from omod_torch.steps.em import ridge
from omod_torch.steps.sites import LEAST_GAIN, Cavity, LikelihoodSite
from omod_torch.steps.symbols import Belief, Gaussian

# A prior's site is never taken as more precise than this many times the likelihood's, or float32
# would round away what the likelihood adds. Stored networks were trained with it.
_MOST_PRECISE = 1e3
_TINY_GAIN = 1e-6  # keeps the cavity of an unused tone finite


class LinearModel(Protocol):
    """What `ep.iterate` asks of the Gaussian part of the posterior."""

    @property
    def precision(self) -> Tensor:
        """λ, for each of the operator's comparators."""

    def with_precision(self, op: Operator, precision: Tensor) -> Self:
        """The model for the nearest λ that it can hold."""

    def cavity_of_s(self, op: Operator, site: LikelihoodSite, prior: Belief) -> Belief:
        """The posterior of each unknown, without its own prior's site."""

    def cavity_of_z(self, op: Operator, site: LikelihoodSite, prior: Belief) -> Cavity:
        """The posterior of each sample, without its own likelihood's site."""


@dataclass
class Scaled:
    """A linear `model` for one iteration, with a network's factors on the variances of z."""

    model: Any
    spread: Tensor | float
    """On the variance of its cavity."""
    sharpness: Tensor | float
    """On the precision of its sites."""

    @property
    def precision(self) -> Tensor:
        return self.model.precision

    def with_precision(self, op: Operator, precision: Tensor) -> Self:
        return replace(self, model=self.model.with_precision(op, precision * self.sharpness))

    def cavity_of_z(self, op: Operator, site: LikelihoodSite, prior: Belief) -> Cavity:
        cavity = self.model.cavity_of_z(op, site, prior)
        return cavity._replace(variance=cavity.variance * self.spread)

    def cavity_of_s(self, op: Operator, site: LikelihoodSite, prior: Belief) -> Belief:
        return self.model.cavity_of_s(op, site, prior)


@elementwise
def cavity_variance(xp: Math, precision: Real, variance: Real) -> Real:
    """1 / (1 / `variance` - `precision`): a sample's variance, with its site divided out."""
    variance = xp.clamp_min(variance, 0.0)
    return variance / (xp.clamp_min(1 - precision * variance, LEAST_GAIN))


class FullLmmse(NamedTuple):
    """A site of its own for every real sample and every real unknown: no variance is averaged."""

    precision: Tensor
    gram: DenseMatrices | None = None

    def with_precision(self, op: Operator, precision: Tensor) -> "FullLmmse":
        assert isinstance(op, DenseOperator)
        return FullLmmse(precision, op.weighted_gram(precision))

    def _covariance(self, prior: Belief) -> DenseMatrices:
        assert self.gram is not None
        least = 32 * torch.finfo(prior.variance.dtype).eps * self.gram.diagonal()
        return self.gram.inverse((1 / prior.variance).maximum(least))

    def _posterior(self, site: LikelihoodSite, prior: Belief) -> tuple[Tensor, DenseMatrices]:
        """ŝ - m, and C."""
        assert self.gram is not None
        covariance = self._covariance(prior)
        return covariance.apply(site.matched - self.gram.apply(as_pairs(prior.mean))), covariance

    def cavity_of_s(self, op: Operator, site: LikelihoodSite, prior: Belief) -> Belief:
        assert self.gram is not None
        move, covariance = self._posterior(site, prior)
        gain = covariance.diagonal_of_product(self.gram).clamp_min(_TINY_GAIN)
        return Gaussian(_plus(prior.mean, move / gain), covariance.diagonal() / gain)

    def cavity_of_z(self, op: Operator, site: LikelihoodSite, prior: Belief) -> Cavity:
        assert isinstance(op, DenseOperator)
        move, covariance = self._posterior(site, prior)
        variance = cavity_variance(self.precision, op.variance_of_samples(covariance))
        return Cavity(_plus(prior.mean, move), variance, self.precision)

    def covariance_by_tone(self, prior: Belief) -> Tensor:
        """`[B, W, 2 N, 2 N]` the blocks of C."""
        assert self.gram is not None
        shape = self.gram.shape
        whole = self._covariance(prior).data.unflatten(2, shape).unflatten(1, shape)
        return whole.diagonal(0, 2, 5).permute(0, 5, 1, 2, 3, 4).flatten(4).flatten(2, 3)


@elementwise
def _plus(xp: Math, a: Real, b: Real) -> Real:
    return a + b


class WeightedGram(NamedTuple):
    """G = Hᴴ diag(weights) H on each tone, and what follows from it."""

    weights: Tensor
    """For each comparator; both of an antenna have the same."""
    matrices: Matrices
    least_shift: Tensor
    most_shift: Tensor
    """Each user's range of shifts in which (G + shift)⁻¹ is accurate."""
    shares: Tensor
    """`[B, M, N]` each antenna's |h|² over the user's mean diagonal of G."""

    @staticmethod
    def of(op: Operator, weights: Tensor) -> "WeightedGram":
        weights = weights.mean(3, keepdim=True)
        matrices, gains = op.weighted_gram(weights), op.gains[..., 0]
        diagonal = (gains @ weights[:, 0]).clamp_min(1e-12)
        weights = weights.expand(-1, -1, -1, op.parts).contiguous()
        limits = shift_limits(matrices, diagonal[..., None])
        return WeightedGram(weights, matrices, *limits, (gains / diagonal).mT)

    def loading(self) -> Tensor:
        """A hundredth of each user's mean diagonal, so that G has an inverse. Stored networks were
        trained with it."""
        return self.most_shift * (0.01 / _MOST_PRECISE) + 1e-9

    def active(self) -> Tensor:
        """1 for each unknown, but 0 on unused tones and for a user without a channel."""
        return self.matrices.diagonal().detach().sign()


def shift_limits(gram: Matrices, diagonal: Tensor) -> tuple[Tensor, Tensor]:
    """Each user's range of shifts in which an LMMSE is accurate, from its mean `diagonal`."""
    least = ridge(gram)
    return least, torch.maximum(_MOST_PRECISE * diagonal, least)


class ToneLmmse(NamedTuple):
    """λ = `scale` · `gram.weights`. The antennas' weights are set once, and so are the Gram
    matrices: an iteration renews only the frame's `scale`."""

    gram: WeightedGram
    scale: Tensor
    power: Tensor
    """The signal's variance at each comparator, by which its λ counts."""
    delay_spread: Tensor | None = None
    """In samples, for each frame. If it is given, the cavities allow for `lmmse.kept_gain`."""
    density: Tensor | None = None
    """Of the thresholds, for each comparator or frame, which that needs too."""

    @property
    def precision(self) -> Tensor:
        return self.scale * self.gram.weights

    def with_precision(self, op: Operator, precision: Tensor) -> "ToneLmmse":
        wanted, present = op.map(_weighted_sums, precision, self.gram.weights, self.power)
        return self._replace(scale=(wanted + 1e-12) / (present + 1e-12))

    def solve(self, site: LikelihoodSite, prior: Belief) -> tuple[Solution[Tensor], Tensor]:
        """ŝ and C times `scale`; and the shift 1 / (w · `scale`) that they were solved with."""
        limits = self.gram.least_shift, self.gram.most_shift
        right, shift = _normal_equations(site.matched, prior, self.scale, *limits)
        return self.gram.matrices.solve(shift, right), shift

    def cavity_of_s(self, op: Operator, site: LikelihoodSite, prior: Belief) -> Belief:
        solved, shift = self.solve(site, prior)
        if self.delay_spread is None or op.adc.top > 1:
            return unbiased(prior.mean, solved, shift, self.scale)
        gains = op.map(_total_gain, solved, shift).sum(1, keepdim=True)
        gain = (gains / (op.parts * op.used * op.users)).clamp(1e-6, 1 - 1e-6)
        information = (self.precision * self.power).mean((2, 3), keepdim=True)
        density = None if self.density is None else self.density.mean((2, 3), keepdim=True)
        share = kept_gain(gain, information, self.delay_spread, op.users, density)
        return unbiased(prior.mean, solved, shift, self.scale, share)

    def cavity_of_z(self, op: Operator, site: LikelihoodSite, prior: Belief) -> Cavity:
        """The variances of z add up to trace(C G) exactly; each user's part goes to the antennas
        by their gains, which spares a product with the channel."""
        solved, shift = self.solve(site, prior)
        gains = op.map(_total_gain, solved, shift)[..., 0] / (op.parts * op.subcarriers)
        variance, precision = (self.gram.shares @ gains)[:, None] / self.scale, self.precision
        return Cavity(solved.product, cavity_variance(precision, variance), precision)

    def covariance_by_tone(self, prior: Belief) -> Tensor:
        """`[B, W, 2 N, 2 N]` C times `scale`, as real matrices."""
        limits = self.gram.least_shift, self.gram.most_shift
        shift = (1 / (prior.variance * self.scale)).clamp(*limits)
        entries = self.gram.matrices.inverse(shift).entries()  # type: ignore[attr-defined]
        return as_real_matrices(entries.movedim(3, 1))


def as_real_matrices(matrices: Tensor) -> Tensor:
    """Complex `[..., N, N, 2]` as the real `[..., 2 N, 2 N]` that acts on pairs."""
    real, imag = matrices.unbind(-1)
    rows = (torch.stack(row, -1).flatten(-2) for row in ((real, -imag), (imag, real)))
    return torch.stack(list(rows), -2).flatten(-3, -2)


def _weighted_sums(xp: Math, precision: Real, weights: Real, power: Real) -> tuple[Real, Real]:
    return xp.total(precision * power), xp.total(weights * power)


@elementwise
def _normal_equations(
    xp: Math, matched: Real, prior: Gaussian[Real], scale: Real, least: Real, most: Real
) -> tuple[Real, Real]:
    shift = xp.minimum(xp.maximum(1 / (prior.variance * scale), least), most)
    return matched * (1 / scale) + shift * prior.mean, shift


def _gain(solved: Solution[Real], shift: Real) -> Real:
    return 1 - shift * solved.diagonal if solved.gain is None else solved.gain


def _total_gain(xp: Math, solved: Solution[Real], shift: Real) -> Real:
    return xp.total(_gain(solved, shift))


@elementwise
def unbiased(
    xp: Math, mean: Real, solved: Solution, shift: Real, scale: Real, share: Real | None = None
) -> Gaussian[Real]:
    """An LMMSE estimate with its prior, of that `mean`, divided out: symbol + Gaussian noise.

    With a `share`, only so much of its gain is real.
    """
    gain, variance = xp.clamp_min(_gain(solved, shift), _TINY_GAIN), solved.diagonal
    if share is not None:
        gain, variance = gain * share, variance + gain * (1 - share) / shift
    return Gaussian(mean + (solved.product - mean) / gain, variance / (gain * scale))


_LOSS_TAKEN = 0.5  # both none and all of the loss do worse (`test_constants`)


def kept_gain(
    gain: Tensor, information: Tensor, spread: Tensor, users: int, density: Tensor | None
) -> Tensor:
    """The share of an averaged LMMSE's `gain` that is left with one-bit ADCs.

    To modulate all signals at the frequency f only scales z, but for a part (2 π f τ)² of the
    change. These directions, one in 2 N, so have only the share κ + (2 π f τ)² of the precision.
    κ = σ² / (σ² + P) follows from `information` = λ P, which is 0.72 √P / σ at a high SNR. Their
    posterior variance, over the prior's and averaged over f, is `left` in place of 1 - `gain`.

    Half of that loss is taken. The variance that it adds comes back through the cavity of z and
    lowers λ once more, and with all of it the LLRs predict twice the errors that there are.

    Thresholds show the amplitude. With their mean `density` d, 1 - κ falls by the factor d².
    """
    information = information if density is None else information / density
    odds, kappa = gain / (1 - gain), 1 / (1 + (information / 0.72).square())
    kappa = kappa if density is None else 1 - (1 - kappa) * density.square()
    left = ((1 + odds * kappa) * (1 + odds * (kappa + 4 * spread.square()))).rsqrt()
    return 1 - _LOSS_TAKEN * (left - (1 - gain)).clamp_min(0) / (2 * users * gain)
