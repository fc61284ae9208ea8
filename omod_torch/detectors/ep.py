"""Expectation propagation for the generalized linear model (GEC-SR)."""

import itertools
from typing import Any

import torch

from omod_torch.guards.arguments import integer, number
from omod_torch.ops.operator import per_frame
from omod_torch.unfolding import messages
from omod_torch.unfolding.detector import Detector, Problem
from omod_torch.unfolding.result import Detection
from omod_torch.unfolding.stopping import Recorder, Running
from omod_torch.unfolding.symbols import decide_softly, posterior

# With no noise at all, one wrong symbol would contradict signs with unbounded force. This much
# noise, 40 dB below the signal, is always assumed.
_LEAST_NOISE = 0.01


class EP(Detector):
    """The likelihood, an LMMSE per subcarrier and the QAM posterior exchange extrinsic messages.

    There is one variance per frame in time, and one prior variance per user. It needs no
    training and no noise loading.

    Args:
        damping: the weight, from 0 to below 1, of the old message from the QAM posterior.
        tol: a frame stops once its posterior means change by less than this fraction.
        max_iterations: or after this many iterations.
    """

    name = "ep"
    soft_output = True

    def __init__(
        self,
        qam: int,
        *,
        damping: float = 0.1,
        tol: float = 5e-3,
        max_iterations: int = 20,
        **common: Any,
    ) -> None:
        super().__init__(qam, **common)
        self.damping, self.tol = number("damping", damping, 0), number("tol", tol, 0)
        self.max_iterations = integer("max_iterations", max_iterations)
        if damping >= 1:
            raise ValueError(f"damping must be below 1, got {damping}")

    def detect(self, problem: Problem) -> Detection:
        op, sigma = problem.op, problem.sigma.clamp_min(_LEAST_NOISE * problem.spread)
        width, energy = self.constellation.width, self.constellation.energy / 2
        least, most = messages.shift_limits(op)
        heard = op.gram.diagonal().sign()  # 0 on unused tones, and for a user with no channel
        count = heard.sum((2, 3), keepdim=True).clamp_min(1)
        s = mean = gram_mean = op.zeros()
        variance = torch.full_like(least, energy)
        belief = messages.no_belief(op, torch.full_like(sigma, problem.spread**2))
        run, recorder = Running(s, self.max_iterations), Recorder(s) if problem.trace else None

        for k in itertools.count(1):
            seen = messages.observe(op, belief, sigma)
            linear = messages.lmmse(
                op, seen.matched - gram_mean, (seen.variance / variance).clamp(least, most)
            )
            r, noise, s, *sums = op.map(
                _denoise, *linear, mean, seen.variance, s, heard, width=width
            )
            spread, slope, change = (total / count for total in sums)
            if recorder is not None:
                recorder.add(s, op.loss(s, sigma), index=run.index)
            if run.finish(per_frame(change) <= self.tol**2 * energy * op.users, k, s, r, noise):
                if not run:
                    break
                op, sigma, least, most, heard, count = run.keep(
                    op, sigma, least, most, heard, count
                )
                seen, s, r, spread, slope, mean, variance = run.keep(
                    seen, s, r, spread, slope, mean, variance
                )

            slope = slope.clamp_max(0.95)
            mean = op.map(_extrinsic_mean, s, r, mean, slope, self.damping)
            variance = torch.lerp(spread / (1 - slope), variance, self.damping).clamp_min(1e-12)
            gram_mean = op.gram @ mean
            linear = messages.lmmse(
                op, seen.matched - gram_mean, (seen.variance / variance).clamp(least, most)
            )
            estimate, residual, share = op.map(_posterior_of_input, *linear, mean)
            share = per_frame(share) / (2 * op.antennas * op.subcarriers)
            belief = messages.extrinsic_belief(seen, estimate, residual, share)

        iterations, s, r, noise = run.results()
        result = decide_softly(problem.op, self.constellation, s, iterations, r, noise)
        result.trace = recorder.trace() if recorder else None
        return result


def _denoise(
    xp: Any,
    move: Any,
    shift: Any,
    inverse_diagonal: Any,
    mean: Any,
    noise: Any,
    previous: Any,
    heard: Any,
    *,
    width: int,
) -> Any:
    r, noise = messages.unbias(xp, move, shift, inverse_diagonal, mean, noise)
    s, variance = posterior(xp, r, noise, width)
    variance, change = variance * heard, s - previous
    return r, noise, s, xp.total(variance), xp.total(variance / noise), xp.total(change * change)


def _extrinsic_mean(xp: Any, s: Any, r: Any, old: Any, slope: Any, damping: Any) -> Any:
    new = (s - slope * r) / (1 - slope)
    return new + damping * (old - new)


def _posterior_of_input(xp: Any, move: Any, shift: Any, inverse_diagonal: Any, mean: Any) -> Any:
    return mean + move, shift * move, xp.total(1 - shift * inverse_diagonal)
