"""A prepared problem as EP sees it, and EP's iteration as a layer of a network."""

from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.ops.dense import FlatOperator
from omod_torch.runtime.loops import detached
from omod_torch.steps import averaging, ep
from omod_torch.steps.faults import LEAST_FLIP_RATE, Faults, Learner
from omod_torch.steps.lmmse import FullLmmse, Scaled, ToneLmmse
from omod_torch.steps.sites import Damping
from omod_torch.steps.symbols import Denoiser, Gaussian
from omod_torch.unfolding.prepared import Prepared


def averaged(problem: Prepared, few_taps: bool = True) -> tuple[ep.Factors, ep.State]:
    """One precision for each antenna, in the ratios of `problem.weighted`.

    With `few_taps`, the cavities allow for `lmmse.kept_gain`.
    """
    op, denoise = problem.op, Denoiser(problem.alphabet, problem.frames.priors)
    delay_spread = averaging.delay_spread(op) if few_taps else None
    density = problem.screening.density
    linear = ToneLmmse(problem.weighted, op.unit, problem.power, delay_spread, density)
    factors = ep.Factors(op, problem.power, denoise, problem.weighted.active())
    return factors, ep.State(linear, _prior(problem), _first_faults(problem))


def full(problem: Prepared) -> tuple[ep.Factors, ep.State]:
    """A precision for every real sample and every real unknown."""
    op, denoise = problem.op.dense(), Denoiser(problem.alphabet, problem.frames.priors)
    power = op.grouping.spread(problem.power)
    factors = ep.Factors(op, power, denoise, problem.weighted.active(), circular=False)
    return factors, ep.State(FullLmmse(power), _prior(problem), _sound(problem))


def flat(problem: Prepared) -> tuple[ep.Factors, ep.State]:
    """For a flat channel: a precision for every real sample, and one for each user's symbols.

    Unused tones count among those, as symbols that are known to be 0.
    """
    source, active = problem.op, problem.weighted.active()
    h = source.for_frames(source.response().sum(3, keepdim=True) / source.used)
    op = FlatOperator(source.codes_in_time(), h / source.unit[..., None], source)
    power = op.grouping.spread(problem.power)
    denoise = Denoiser(problem.alphabet, problem.frames.priors, sent=active)
    factors = ep.Factors(op, power, denoise, torch.ones_like(active))
    prior = _prior(problem, source.used / source.subcarriers)
    return factors, ep.State(FullLmmse(power), prior, _sound(problem))


def _prior(problem: Prepared, share: float = 1.0) -> Gaussian[Tensor]:
    return Gaussian(problem.zeros(), problem.op.zeros() + share * problem.alphabet.energy / 2)


def _first_faults(problem: Prepared) -> Faults[Tensor]:
    return problem.screening.first_faults(problem.op.tones is None or problem.op.tones[0])


def _sound(problem: Prepared) -> Faults[Tensor]:
    """With no wrong signs the likelihood is log-concave, and every site's precision positive."""
    found = _first_faults(problem)
    least = torch.full_like(found.usual_flip_rate, LEAST_FLIP_RATE)
    return found._replace(flip_rate=least.expand_as(found.flip_rate), usual_flip_rate=least)


class Messages(NamedTuple):
    """Expectation propagation on B frames, between two iterations.

    Means are complex `[B, N, W]`. Variances are `[B, N, W, 2]`, for the real and imaginary part.

    Examples:
        >>> import torch, omod_torch as omod
        >>> from omod_torch import unfolding
        >>> class DampedEP(unfolding.Network):
        ...     def __init__(self, qam, **options):
        ...         super().__init__(qam, **options)
        ...         self.per_layer("damping", 0.3, "fraction")
        ...
        ...     def start(self, problem):
        ...         return problem.origin, unfolding.Messages.of(problem)
        ...
        ...     def layer(self, problem, state, weights):
        ...         messages = state[1].iterate(unfolding.Damping(prior=weights.damping))
        ...         return messages.posterior.mean, messages
        ...
        ...     def readout(self, problem, state):
        ...         return unfolding.Readout(state[0], state[1].cavity)
        >>> f = omod.System(32, 2, 16, 4).sample(3, 5.0, torch.Generator().manual_seed(0))
        >>> DampedEP(4, layers=4, backend="portable")(f.q, f.h, f.noise_var).bits.equal(f.bits)
        True
    """

    factors: ep.Factors
    state: ep.State
    learn: Learner

    @staticmethod
    def of(problem: Prepared) -> "Messages":
        """Before the first iteration. Variances are averaged unless the link is narrow."""
        model = full if averaging.is_narrow(problem.op) else averaged
        return Messages(*model(problem), Learner(problem.screening))

    def iterate(
        self, damping: Damping, spread: Tensor | float = 1.0, precision: Tensor | float = 1.0
    ) -> "Messages":
        """One iteration. From the second on it learns the hardware's faults, with no gradient.

        Args:
            spread: a factor on the variance of the cavity of z = A s.
            precision: a factor on the precision of the likelihood's sites.
        """
        old = self.state._replace(linear=Scaled(self.state.linear, spread, precision))
        new = ep.iterate(self.factors, old, damping, None if old.site is None else self.learn)
        new = new._replace(linear=new.linear.model, faults=detached(new.faults))
        return self._replace(state=new)

    def detach(self) -> "Messages":
        """No gradient flows back from the result."""
        return self._replace(state=detached(self.state))

    @property
    def narrow(self) -> bool:
        """Whether every real sample and unknown has a variance of its own."""
        return not self.factors.circular

    @property
    def cavity(self) -> Gaussian[Tensor]:
        """Each symbol as the ADC outputs and the other symbols show it."""
        return self.state.cavity

    @property
    def posterior(self) -> Gaussian[Tensor]:
        """That, times the symbol's prior."""
        return self.state.posterior

    @property
    def site(self) -> Gaussian[Tensor]:
        """What stood in for each symbol's prior in the last iteration."""
        return self.state.prior

    def corrected(self, cavity: Gaussian[Tensor]) -> "Messages":
        """With the posterior of another `cavity`, from which the next iteration goes on.

        The attribute `cavity` stays that of the linear model.
        """
        return self._replace(state=self.state._replace(posterior=self.factors.denoise(cavity)))

    @torch.no_grad()
    def correlations(self) -> Tensor:
        """`[B, W, 2 N, 2 N]` between the errors of each tone's real unknowns; 0 on the diagonal.

        The unknown 2 n is the real part of user n's symbol, and 2 n + 1 its imaginary part.
        They have no gradient.
        """
        covariance = self.state.linear.covariance_by_tone(self.state.prior)
        scale = covariance.diagonal(0, 2, 3).clamp_min(1e-30).rsqrt()
        identity = torch.eye(scale.shape[2], dtype=scale.dtype, device=scale.device)
        return (covariance * scale[..., None] * scale[..., None, :] - identity).clamp(-1, 1)
