"""Scale a trained model's LLRs so that they are as confident as they are right.

The training loss takes a logarithm per frame, which rewards overconfidence wherever most frames
have no errors. Here each SNR gets the scale at which the LLRs predict as many errors as they
make, over many frames.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from omod_torch.link.random import stream
from omod_torch.training.frames import Link
from omod_torch.training.recorded import Recorded
from omod_torch.unfolding.network import Network

_MOST_BITS, _ENOUGH_ERRORS, _FEWEST_ERRORS = 3_000_000, 1000, 20
_LOG_SCALES = (-4.0, 2.0)


def _best_log_scale(parts: Sequence[Tensor]) -> float:
    """The `parts` are LLRs `[frames, bits]`, positive where their sign is right.

    A frame is weighted by the inverse of the errors that it claims, so that a few hard frames do
    not set the scale for all. The weight does not know of the true errors, and so adds no bias.
    """
    errors, sizes, shares = 0.0, [], []
    for margins in parts:
        doubtful = margins.abs() < 200
        claims = (-margins.abs().clamp_max(60)).sigmoid().sum(1).double() + _FEWEST_ERRORS
        errors += float(((margins < 0).sum(1) / claims).sum())
        shares.append((1 / claims).repeat_interleave(doubtful.sum(1)))
        sizes.append(margins[doubtful].abs().double())
    size, weights = torch.cat(sizes), torch.cat(shares)

    def surplus(log_scale: float) -> float:
        return float((-size * math.exp(log_scale)).clamp_min(-60).sigmoid() @ weights) - errors

    low, high = _LOG_SCALES
    if surplus(low) < 0 or surplus(high) > 0:
        return low if surplus(low) < 0 else high
    return brentq(surplus, low, high, xtol=1e-3)


def _margins(model: Network, link: Link, snr: float, seed: int) -> tuple[list[Tensor], float]:
    """For `_best_log_scale`, of enough frames; and the dB by which an estimated channel is
    worse."""
    scenario, most, parts, errors = link.scenario, 4 * link.validation_frames, list[Tensor](), 0
    if isinstance(scenario, Recorded):
        scenario = dataclasses.replace(scenario, frames=scenario.held_out)
        most = link.validation_frames
    size = scenario.frames_per_draw(most)
    for index in range(-(-most // size)):
        generator = stream("validation", seed, index, f"llr {snr}")
        trial = scenario.draw(size, snr, generator, model.llr_scale.device)
        result = scenario.detect(model, trial)
        margins = scenario.on_data_tones(result.llr * (2 * trial.frames.bits - 1))
        parts.append(margins[~result.suspect].flatten(1).cpu())
        errors += int((parts[-1] < 0).sum(1).clamp_max(_FEWEST_ERRORS).sum())
        if errors >= _ENOUGH_ERRORS or sum(x.numel() for x in parts) >= _MOST_BITS:
            break
    return parts, 10 * float((trial.noise_var / trial.frames.noise_var).mean().log10())


@torch.no_grad()
def calibrate(model: Network, links: Sequence[Link], seed: int) -> None:
    """Set `model.llr_scale`. An SNR with too few errors to tell takes its neighbour's value."""
    assert model.envelope is not None
    model.llr_scale.fill_(1)
    model.calibrated = True
    knots, found = np.linspace(*model.envelope.snr_range, len(model.llr_scale)), []
    shifts = [10 * math.log10(x.scenario.system.channel.gain / model.envelope.gain) for x in links]
    for snr in knots.tolist():
        each = [_margins(model, x, snr - db, seed) for x, db in zip(links, shifts, strict=True)]
        parts = [part for own, _ in each for part in own]
        if sum(int((x < 0).sum(1).clamp_max(_FEWEST_ERRORS).sum()) for x in parts) < _FEWEST_ERRORS:
            break
        found.append((snr - each[0][1], _best_log_scale(parts)))
    if found:
        scales = np.exp(np.interp(knots, *zip(*sorted(found), strict=True)))
        model.llr_scale.copy_(torch.from_numpy(scales))
