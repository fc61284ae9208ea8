"""The training objective."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

from omod_torch.simulation.scenario import Scenario, Trial
from omod_torch.simulation.tally import cross_entropy

# Under the logarithm, errors far below these floors no longer count. Without them, frames that
# are already free of errors would draw all the effort.
_MSE_FLOOR = 1e-4
_ENTROPY_FLOOR, _CLAIMED_FLOOR = 3e-4, 2e-3


def training_loss(
    scenario: Scenario, trial: Trial, result: Any, kind: str, llr_weight: float
) -> Tensor:
    """The mean over frames of the squared error or its logarithm, plus that of the LLRs' entropy.

    The logarithm gives a frame at high SNR, whose error is small, the same weight as any other.
    `cross_entropy` is that of the LLRs alone, in which the frames with most errors count most.
    For a network it adds the mean of that of all layers.
    """
    llr = getattr(result, "llr", None)
    if kind == "cross_entropy":
        if llr is None or (torch.is_grad_enabled() and not llr.requires_grad):
            raise ValueError("The loss cross_entropy needs a model whose LLRs are trained: use mse")
        by_layer = getattr(getattr(result, "trace", None), "llr", None)
        outputs = [llr] if by_layer is None else [llr, by_layer.movedim(-4, 0)]
        bits = trial.frames.bits
        return sum(scenario.on_data_tones(cross_entropy(x, bits)).mean() for x in outputs)  # type: ignore[return-value]
    error = scenario.on_data_tones(torch.view_as_real(result.estimate - trial.frames.symbols))
    mse = 2 * error.square().flatten(1).mean(1)
    loss = mse if kind == "mse" else (mse + _MSE_FLOOR).log()
    if llr is not None and llr_weight:
        entropy = scenario.on_data_tones(cross_entropy(llr, trial.frames.bits)).flatten(1).mean(1)
        loss = loss + llr_weight * _calibrated_log(entropy, scenario.on_data_tones(llr.detach()))
    return loss.mean()


def _calibrated_log(entropy: Tensor, llr: Tensor) -> Tensor:
    """The logarithm of each frame's cross-entropy, with a gradient that leaves the LLRs honest.

    The logarithm's own gradient weights a frame by the inverse of its cross-entropy. That rewards
    overconfidence, since the frames with errors then count least. The entropy that the LLRs claim
    is as large on average, and does not know of the errors.
    """
    size = llr.abs().clamp_max(30)
    claimed = (softplus(-size) + size * (-size).sigmoid()).flatten(1).mean(1) / math.log(2)
    weighted = entropy / (claimed + _CLAIMED_FLOOR)
    return (entropy.detach() + _ENTROPY_FLOOR).log() + weighted - weighted.detach()
