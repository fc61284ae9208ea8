"""EP for the taps, from pilots alone.

Estimation is detection with the roles exchanged: the P pilot symbols act as a channel with P
antennas, and each real antenna's frequency responses are the unknown of one frame. So it is
`ep.iterate` on the detectors' operator, with a linear model and a Gaussian prior for the taps.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from omod_torch.ops.ofdm import OfdmOperator
from omod_torch.ops.operator import Grouping, Operator
from omod_torch.receivers.antennas import LEAST_NOISE, AntennaLearner, average, new_gains
from omod_torch.receivers.taps import Basis, PilotModel
from omod_torch.steps import ep, faults
from omod_torch.steps.learning import Learner
from omod_torch.steps.lmmse import cavity_variance
from omod_torch.steps.sites import Cavity, Damping, LikelihoodSite

# The loop converges about quadratically: after a step this small in the logarithm of the error, the
# noise and the gains, and in the flip rates, the next gains little (`test_receiver_constants`).
_SETTLED, _FEW_FLIPS = 0.25, 0.004
# Of the mean power, in any tap, or empty ones never settle (`test_receiver_constants`).
_LEAST_SHARE = 1e-3
# The change in the taps' precision that is worth a new basis (`test_receiver_constants`).
_STALE = 0.02
# The noise falls with the error, a step later (`test_faulty_antennas_do_not_spoil_*`).
_NOISE_LAG = 0.6


class Posterior(NamedTuple):
    """Of the taps `[B, N · L, M]`. Variances are along the vectors of the prior's basis."""

    mean: Tensor
    variance: Tensor
    gains: Tensor
    error: Tensor
    """`[B, 1, M]` the variance that is left in the samples, summed."""


class TapPrior(NamedTuple):
    """N(0, gain · profile), with a gain for each antenna and a profile over users and delays."""

    profile: Tensor
    basis: Basis
    gains: Tensor
    last: Posterior | None = None
    """The posterior that it was learned from."""


class TapCavity(NamedTuple):
    """The likelihood of the taps' coordinates in the basis, where it is diagonal."""

    matched: Tensor
    information: Tensor
    prior: TapPrior


class TapLmmse(NamedTuple):
    """A `LinearModel` with one precision `[B, 1, M]` for each real antenna."""

    pilots: PilotModel
    by_antenna: Tensor
    precision: Tensor

    def with_precision(self, op: Operator, precision: Tensor) -> "TapLmmse":
        mean = precision.mean((2, 3)).view_as(self.by_antenna)
        return TapLmmse(self.pilots, mean, op.grouping.spread(mean[..., None]))

    def cavity_of_s(self, op: Operator, site: LikelihoodSite, prior: TapPrior) -> TapCavity:
        matched = prior.basis.vectors.mH @ self.pilots.project(site.matched)
        return TapCavity(matched, prior.basis.values * self.by_antenna, prior)

    def cavity_of_z(self, op: Operator, site: LikelihoodSite, prior: TapPrior) -> Cavity:
        """From the last posterior: a new profile would hardly change it."""
        assert prior.last is not None
        variance = prior.last.error / (op.antennas * op.subcarriers)
        variance = cavity_variance(self.by_antenna, variance)
        return Cavity(
            self.pilots.response(prior.last.mean), op.grouping.spread(variance), self.precision
        )


class TapFactors(NamedTuple):
    """`ep.Factors` for the taps. A Gaussian prior is its own site, and is learned."""

    op: Operator
    power: Tensor
    pilots: PilotModel
    learn_profile: bool

    def denoise(self, cavity: TapCavity) -> Posterior:
        """The Wiener filter. Several bits show each antenna's gain, which is then learned."""
        matched, information, (_, basis, gains, _) = cavity
        if self.op.adc.top > 1:
            gains = new_gains(matched, information.double(), gains, gains > 0).to(gains)
        variance = gains / (1 + gains * information)
        error = (variance * basis.values).sum(1, keepdim=True)
        return Posterior(basis.vectors @ (variance * matched), variance, gains, error)

    def prior_site(self, old: Any, damping: Damping) -> TapPrior:
        prior = old.prior._replace(gains=old.posterior.gains, last=old.posterior)
        if (profile := self.better_profile(old)) is None:
            return prior
        return prior._replace(profile=profile, basis=Basis.of(self.pilots.gram, profile))

    def better_profile(self, state: Any) -> Tensor | None:
        """MacKay's (1992) update: the energy found, over the share that the pilots determine."""
        if not self.learn_profile:
            return None
        (mean, variance, gains, _), vectors = state.posterior, state.prior.basis.vectors
        squares = vectors.real.square() + vectors.imag.square()
        determined = (
            squares @ (gains - variance).sum(2, keepdim=True) / squares.sum(2, keepdim=True)
        )
        profile = (
            torch.view_as_real(mean).square().sum((2, 3))[..., None] / (determined + 1e-20) + 1e-30
        )
        profile = profile + _LEAST_SHARE * profile.mean(1, keepdim=True)
        profile = profile * (self.op.users / 2) / profile.sum(1, keepdim=True)
        shown = (
            state.linear.by_antenna.mean(2, keepdim=True)
            * self.pilots.gram.diagonal(0, 1, 2).real[..., None]
        )
        change = ((1 / profile + shown) / (1 / state.prior.profile + shown)).log().abs().mean(1)
        return profile if change.amax() > _STALE else None


def _by_real_antenna(op: OfdmOperator, antennas: int) -> Grouping:
    """A frame of the operator is a real antenna, and its antennas are the pilot symbols."""

    def spread(x: Tensor) -> Tensor:
        x = x.expand(-1, 1, antennas, -1).reshape(-1, 1, 1, x.shape[-1])
        return x.expand(-1, 1, op.antennas, 2).contiguous()

    return Grouping(lambda x: x.sum(2).view(-1, 1, antennas, 2), spread)


def estimate_taps(
    op: OfdmOperator, pilots: PilotModel, sigma: Tensor, iterations: int, learn_profile: bool
) -> tuple[Tensor, Tensor]:
    """The taps, and the sum over the pilots' samples of the error that they leave."""
    op.wiring = _by_real_antenna(op, pilots.antennas)
    power = torch.full_like(sigma, op.users / 2).expand(-1, 1, op.antennas, 2).contiguous()
    screening = faults.screen(op, power, sigma.square(), pilots.independent)
    noise = AntennaLearner(screening, LEAST_NOISE * power.mean())
    learn: ep.Learn = noise if op.adc.top == 1 else Learner(screening, noise=False)
    working = noise.working

    profile = torch.full_like(pilots.gram[..., :1].real, 0.5 / pilots.taps)
    prior: Any = TapPrior(profile, Basis.of(pilots.gram, profile), working)
    pilots.check_users(prior.basis)
    factors: Any = TapFactors(op, power, pilots, learn_profile)
    start = ep.State(TapLmmse(pilots, working, power), prior, screening.faults)
    state: Any = ep.iterate(factors, start, Damping())
    for _ in range(1, iterations):
        old, total = state, noise.total
        state = ep.iterate(factors, old, Damping(), learn)
        ratios = (
            (old.posterior.error + 1e-20) / (state.posterior.error + 1e-20),
            (old.posterior.gains + 1e-9) / (state.posterior.gains + 1e-9),
            (total / noise.total) ** _NOISE_LAG,
        )
        if (
            all(average(x.log().square(), working).amax() < _SETTLED**2 for x in ratios)
            and (state.faults.flip_rate - old.faults.flip_rate).amax() < _FEW_FLIPS
            and factors.better_profile(state) is None
        ):
            break
    mean, _, _, error = state.posterior
    pilots.check_window(state.site.matched, state.linear.by_antenna * mean)
    gains = working / noise.total / average(1 / noise.total, working)
    return mean * gains.sqrt(), average(error * gains, working).flatten()
