"""EP for the taps, from pilots alone.

Estimation is detection with the roles exchanged: the symbols are known, and the channel is not. So
it is `ep.iterate` on the detectors' operator, whose frames are the pilot symbols and whose channel
is the latest estimate, with a linear model and a Gaussian prior for the taps.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from omod_torch.ops import Math, OfdmOperator, Operator, Real, times
from omod_torch.receivers.antennas import Learner, Noise, average, gains_by_snr, new_gains
from omod_torch.receivers.taps import Basis, PilotModel
from omod_torch.runtime.loops import where
from omod_torch.steps import ep
from omod_torch.steps.faults import Faults, statistics
from omod_torch.steps.lmmse import cavity_variance
from omod_torch.steps.phases import squares
from omod_torch.steps.sites import Cavity, Damping, LikelihoodSite

# The loop converges about quadratically: after a step this small in the logarithm of the error, the
# noise and the gains, the next gains little (`test_receiver_constants`).
_SETTLED = 0.25
# Of the mean power, in any tap, or empty ones never settle (`test_receiver_constants`).
_LEAST_SHARE = 1e-3
# The change in the taps' precision that is worth a new basis (`test_receiver_constants`).
_STALE = 0.02
# Of up to e^0.5 each, and the last converge (`test_the_stated_error_holds_on_flat_channels`).
_SCORING_STEPS = 5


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
    """A `LinearModel` with one precision `[B, 1, M]` for each antenna."""

    pilots: PilotModel
    by_antenna: Tensor
    precision: Tensor

    def with_precision(self, op: Operator, precision: Tensor) -> "TapLmmse":
        mean = op.grouping.gather(precision).mean(3) / self.pilots.count
        return TapLmmse(self.pilots, mean, op.grouping.spread(mean[..., None]))

    def cavity_of_s(self, op: OfdmOperator, site: LikelihoodSite, prior: TapPrior) -> TapCavity:
        assert site.eta is not None
        matched = times(prior.basis.vectors.mH, self.pilots.project(op, site.eta))
        return TapCavity(matched, prior.basis.values * self.by_antenna, prior)

    def cavity_of_z(self, op: Operator, site: LikelihoodSite, prior: TapPrior) -> Cavity:
        """From the last posterior, which `op` holds: a new profile would hardly change it."""
        assert prior.last is not None
        variance = cavity_variance(self.by_antenna, prior.last.error / self.pilots.samples)
        return Cavity(self.pilots.symbols, op.grouping.spread(variance), self.precision)


class TapFactors(NamedTuple):
    """`ep.Factors` for the taps. A Gaussian prior is its own site, and is learned."""

    op: Operator
    power: Tensor
    pilots: PilotModel
    learn_profile: bool
    known_channel: bool = False

    def denoise(self, cavity: TapCavity) -> Posterior:
        """The Wiener filter. Where the ADC outputs show each antenna's gain, it is learned."""
        matched, information, (_, basis, gains, _) = cavity
        if self.op.shows_amplitude:
            gains = new_gains(matched, information.double(), gains, gains > 0).to(gains)
        variance = gains / (1 + gains * information)
        error = (variance * basis.values).sum(1, keepdim=True)
        return Posterior(times(basis.vectors, variance * matched), variance, gains, error)

    def prior_site(self, old: Any, damping: Damping) -> TapPrior:
        prior = old.prior._replace(gains=old.posterior.gains, last=old.posterior)
        profile, stale = self.better_profile(old)
        if not stale.any():
            return prior
        frames = stale.nonzero()[:, 0]
        found = (profile[frames], *Basis.of(self.pilots.gram[frames], profile[frames]))
        pairs = zip((prior.profile, *prior.basis), found, strict=True)
        profile, *basis = (x.index_copy(0, frames, new) for x, new in pairs)
        return prior._replace(profile=profile, basis=Basis(*basis))

    def better_profile(self, state: Any) -> tuple[Tensor, Tensor]:
        """MacKay's (1992) update: the energy found, over the share that the pilots determine.

        Also returns for which frames it is worth a new basis.
        """
        (mean, variance, gains, _), vectors = state.posterior, state.prior.basis.vectors
        sizes = squares(vectors)
        determined = sizes @ (gains - variance).sum(2, keepdim=True) / sizes.sum(2, keepdim=True)
        profile = squares(mean).sum(2, keepdim=True) / (determined + 1e-20) + 1e-30
        profile = profile + _LEAST_SHARE * profile.mean(1, keepdim=True)
        profile = profile * (self.pilots.users / 2) / profile.sum(1, keepdim=True)
        shown = self.pilots.gram.diagonal(0, 1, 2).real[..., None]
        shown = shown * state.linear.by_antenna.mean(2, keepdim=True)
        change = ((1 / profile + shown) / (1 / state.prior.profile + shown)).log().abs().mean(1)
        return profile, (change.flatten() > _STALE) & self.learn_profile


class Fit(NamedTuple):
    taps: Tensor
    error: Tensor
    """`[B]` what they leave, summed over the pilots' samples."""
    scale_error: Tensor
    """`[B]` the relative |error|² of each antenna's amplitude, which `error` leaves out."""
    leftover: Tensor
    """See `PilotModel.leftover`."""


class _Settled(NamedTuple):
    """What a `Fit` is made from."""

    mean: Tensor
    error: Tensor
    gains: Tensor
    unsure: Tensor
    noise: Noise


def estimate_taps(
    op: OfdmOperator, pilots: PilotModel, sigma: Tensor, iterations: int, learn_profile: bool
) -> Fit:
    """Each frame's fit is the one at which it settled, whatever the others do."""
    power = torch.full_like(sigma, pilots.users / 2).expand(-1, 1, op.antennas, 2).contiguous()
    learner = Learner(op, power, sigma.square(), pilots.independent)
    noise, working = learner.first_noise, learner.working

    def with_noise(op: Operator, sums: Any, variance: Tensor, old: Any) -> Any:
        nonlocal noise
        faults, noise = learner(op, sums, variance, old, noise)
        return faults

    def fit(state: Any) -> _Settled:
        mean, _, _, error = state.posterior
        shown = op.shows_amplitude and op.adc.top == 1
        gains, unsure = _amplitudes(op, state, working) if shown else (working, 0 * working)
        return _Settled(mean, error, gains, unsure, noise)

    learn: ep.Learn = learner.faults if op.shows_amplitude else with_noise
    profile = torch.full_like(pilots.gram[..., :1].real, 0.5 / pilots.taps)
    prior: Any = TapPrior(profile, Basis.of(pilots.gram, profile), working)
    pilots.check_users(prior.basis)
    factors: Any = TapFactors(op, power, pilots, learn_profile)
    start = ep.State(TapLmmse(pilots, working, power), prior, learner.screening.faults)
    state: Any = ep.iterate(factors, start, Damping())
    found, done = None, torch.zeros(len(profile), dtype=torch.bool, device=profile.device)
    for _ in range(1, iterations):
        old, before = state, noise.variance
        op = op.with_taps(old.posterior.mean, pilots.window.rows)
        state = ep.iterate(factors._replace(op=op), old, Damping(), learn)
        settled = _is_steady(old, state, before / noise.variance, working)
        if (settled & ~done).any():
            settled = settled & ~factors.better_profile(state)[1]
        if (settled & ~done).any():
            found = fit(state) if found is None else where(done, found, fit(state))
            if (done := done | settled).all():
                break
    else:
        found = fit(state) if found is None else where(done, found, fit(state))
    mean, error, gains, unsure, noise = found
    leftover = pilots.leftover(op, state.site.eta, state.linear.by_antenna * state.posterior.mean)
    if not op.shows_amplitude:
        gains, unsure = gains_by_snr(noise, torch.ones_like(working), 0.0, mean, working)
    across, along = (average(x * gains, working).flatten() for x in (error, unsure))
    return Fit(mean * gains.sqrt(), across, along, leftover)


def _amplitudes(op: OfdmOperator, state: Any, working: Tensor) -> tuple[Tensor, Tensor]:
    """A factor on each antenna's power, and the relative |error|² that its amplitude is left with.

    Along the taps' own direction only the thresholds and the noise give information, and far less
    than the averaged precision claims, so EP hardly moves there. This is Fisher scoring for the
    logarithm of the amplitude, whose prior is that of K Gaussian taps: the variance 1 / (4 K - 2).
    """
    rows, mean, profile = state.linear.pilots.window.rows, state.posterior.mean, state.prior.profile
    op, spread = op.with_taps(mean, rows), op.grouping.spread
    z = state.linear.cavity_of_z(op, state.site, state.prior._replace(last=state.posterior))
    given = op.thresholds, state.site.eta, z._replace(s=None), op.grouping.handed_back(state.faults)
    taps = profile.sum(1, keepdim=True).square() / profile.square().sum(1, keepdim=True)
    level, prior = 0 * working, 4 * taps - 2
    for _ in range(_SCORING_STEPS):
        sums = op.sweep(_along_amplitude, z.s, *given, spread(level.exp()[..., None]))[1:]
        score, information = (op.grouping.gather(x).sum(3) for x in sums)
        level = level + ((score - prior * level) / (information + prior)).clamp(-0.5, 0.5)
    return working * (2 * level).exp(), 1 / (information + prior)


def _along_amplitude(
    xp: Math, z: Real, q: Real, t: Real, eta: Real, cavity: Cavity, faults: Faults, scale: Real
) -> tuple[None, Real, Real]:
    """∂ log Z / ∂ log `scale` for the cavity times `scale`, and its square."""
    p = scale * (z + t - cavity.variance * (eta - cavity.precision * (z + t)))
    variance = scale * scale * cavity.variance
    found = statistics(xp, p - t, q, faults, xp.sqrt(variance + faults.noise), 1.0, 1)
    score = found.gradient * p + 2 * variance * found.noise_score
    return None, xp.total(score), xp.total(score * score)


def _is_steady(old: Any, new: Any, noise_ratio: Tensor, working: Tensor) -> Tensor:
    """`[B]` whether a step has hardly moved the error, the gains and the noise."""
    errors = (old.posterior.error + 1e-20) / (new.posterior.error + 1e-20)
    ratios = errors, (old.posterior.gains + 1e-9) / (new.posterior.gains + 1e-9), noise_ratio
    moves = average(torch.cat(ratios, 1).log().square(), working).amax((1, 2))
    return moves < _SETTLED**2
