"""A prepared problem as EP sees it, with its variances averaged or not."""

import torch
from torch import Tensor

from omod_torch.ops.flat import FlatOperator
from omod_torch.steps import averaging, ep
from omod_torch.steps.faults import LEAST_FLIP_RATE, Faults
from omod_torch.steps.lmmse import FullLmmse, ToneLmmse
from omod_torch.steps.symbols import Denoiser, Gaussian
from omod_torch.unfolding.prepared import Prepared


def averaged(problem: Prepared, few_taps: bool = True) -> tuple[ep.Factors, ep.State]:
    """One precision for each antenna, in the ratios of `problem.weighted`.

    With `few_taps`, the cavities allow for `averaging.kept_gain`.
    """
    op, denoise = problem.op, Denoiser(problem.alphabet, problem.frames.priors)
    delay_spread = averaging.delay_spread(op) if few_taps else None
    linear = ToneLmmse(
        problem.weighted, op.unit, problem.power, delay_spread, problem.screening.density
    )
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
