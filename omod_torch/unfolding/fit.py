"""A test of whether q can have come from h, that needs no sent symbols."""

import math

import torch
from torch import Tensor

from omod_torch.ops.operator import per_frame
from omod_torch.ops.select import operator_class
from omod_torch.unfolding import messages
from omod_torch.unfolding.batch import Batch
from omod_torch.unfolding.detector import Detector
from omod_torch.unfolding.m_steps import ridge


@torch.no_grad()
def misfit(
    detector: Detector, q: Tensor, h: Tensor, noise_var: Tensor, adc_step: Tensor | None
) -> Tensor:
    """For each frame: -1 if q has far less signal than h and noise_var imply, 1 if far more, or 0.

    The signal lies in the channel's N-dimensional subspace of each tone. Under another channel,
    that subspace holds no more of q than any other does.
    """
    batch, verdicts = Batch(q, h, noise_var, adc_step, None), []
    for bounds in batch.pieces():
        op, sigma, spread, *_ = detector.pose(
            batch.piece(*bounds), operator_class("auto", h.shape[-1], h)
        )
        seen = messages.observe(
            op, messages.no_belief(op, torch.full_like(sigma, spread**2)), sigma
        )
        captured = per_frame(
            seen.matched * (op.gram.inverse(ridge(op.gram), shared=True) @ seen.matched)
        )
        samples, inside = 2 * op.antennas * op.subcarriers, 2 * min(op.users, op.antennas) * op.used
        power = spread**2 + seen.variance
        excess, expected = captured - inside * power, (samples - inside) * spread**2
        chance = 6 * power * math.sqrt(2 * inside)
        weak = (excess < 0.4 * expected) & (excess < expected - chance)
        verdicts.append(((excess > 2.5 * expected + chance).int() - weak.int()).flatten())
    return batch.restore(torch.cat(verdicts))
