"""What keeps a run on course, which of its models is the best, and the last look at that."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor, nn

from omod_torch.detectors.ep import EP
from omod_torch.link import Device, stream
from omod_torch.simulation import Scenario, Trial
from omod_torch.simulation.tally import LOST_FRAME_BER, Tally, count, lost_in, rate_bound
from omod_torch.training.frames import Link, Recorded
from omod_torch.unfolding import Network

# `test_a_run_that_explodes_comes_back` needs these, and `test_selection` the last.
_EXPLODED = 3.0  # times the median norm of the latest sound gradients
_EXPLODED_MODULE = 10.0  # `test_the_example_beats_box_aiem`
_PAIRS, _SPREAD = 8, 0.05  # the weights are logarithms, mostly
_ASTRAY, SHORTER = 0.1, 0.8  # the first is in the mean log BER, above the run's lowest
_SAMPLING_NOISE = 0.03  # in the mean log BER


@dataclass
class Course:
    """What a checkpoint holds of the run so far, beside its best weights."""

    lowest: float = math.inf
    """Of the validations' scores."""
    ceiling: float = math.inf
    """The score of the trained model that the run began with."""
    rate: float = 1.0
    """A factor on the learning rate."""
    first_step: int = 0
    """Of this epoch."""
    first_batch: int = 0
    norms: list[float] = field(default_factory=list)
    """Of the latest sound gradients."""

    @property
    def limit(self) -> float:
        """The highest score of a model that may be returned."""
        return min(self.lowest + _SAMPLING_NOISE, self.ceiling)

    def has_exploded(self, norm: float, only_scalars: bool) -> bool:
        """A module's gradient also grows as it learns, and its many weights are smoothed poorly."""
        factor = _EXPLODED if only_scalars else _EXPLODED_MODULE
        return len(self.norms) >= 10 and not norm <= factor * median(self.norms)

    def is_astray(self, score: float) -> bool:
        """Whether the run goes back after a validation with this `score`."""
        return score > self.lowest + _ASTRAY


@torch.no_grad()
def smoothed_gradient(weights: Sequence[Tensor], loss: Callable[[], Tensor]) -> list[Tensor]:
    """The gradient of `loss` under Gaussian noise on the `weights`, from forward passes alone.

    It cannot explode, since the noise averages over the loss's fine structure (Metz et al., 2021).
    """
    centres, found = [x.clone() for x in weights], [torch.zeros_like(x) for x in weights]
    for _ in range(_PAIRS):
        moves, sides = [_SPREAD * torch.randn_like(x) for x in weights], []
        for sign in (1, -1):
            for x, centre, move in zip(weights, centres, moves, strict=True):
                x.copy_(centre + sign * move)
            sides.append(loss())
        slope = (sides[0] - sides[1]).nan_to_num(0, 0, 0) / (2 * _PAIRS * _SPREAD**2)
        found = [total + slope * move for total, move in zip(found, moves, strict=True)]
    for x, centre in zip(weights, centres, strict=True):
        x.copy_(centre)
    return found


_LEAST_BITS = 512  # shorter frames are judged in blocks of so many bits, where one error loses none


def selection_score(links: Sequence[list[Tally]]) -> tuple[int, float]:
    """The lost frames, and the mean log BER within the trained range. Lower is better.

    Each link's tallies run from the lowest SNR to the highest, and end with the point above the
    range; recorded frames have one. A mean BER would hide a rare lost frame, so those at the last
    two points are counted apart, up to half of all. Ten errors are added to each count, so that a
    point with few does not decide by chance.
    """
    lost = sum(min(sum(t.lost_frames for t in own[-2:]), own[-1].frames // 2 + 1) for own in links)
    logs = [math.log((t.bit_errors + 10) / t.bits) for own in links for t in own[:-1] or own]
    return lost, sum(logs) / len(logs)


def is_better(score: Sequence[float], best: Sequence[float], limit: float) -> bool:
    """Whether a later model replaces the best so far. No log BER above `limit` is kept.

    Below it the later one wins, unless it loses clearly more frames: on a hard link every model
    loses some, and a few more or less say nothing.
    """
    return score[1] <= limit and (best[1] > limit or score[0] <= 1.3 * best[0])


class LostFrames(NamedTuple):
    """What a model did on fresh frames at the top of its SNR range."""

    snr_db: float
    frames: int
    lost: int
    """Frames with a BER above 0.05."""
    also_by_ep: int
    """Of those, the ones that `ep` loses too: the link is to blame for them."""
    block: int = 1
    """Short frames are judged so many at a time, and then the counts are of such blocks."""

    @property
    def unit(self) -> str:
        return "frames" if self.block == 1 else f"groups of {self.block} frames"

    def __str__(self) -> str:
        also = f" 'ep' loses {self.also_by_ep} of them." if self.lost else ""
        return (
            f"At {self.snr_db:g} dB the model lost {self.lost} of {self.frames} {self.unit} (BER "
            f"above {LOST_FRAME_BER}), so its rate of lost frames is below "
            f"{rate_bound(self.lost, self.frames):.2g}, with 95% confidence.{also}"
        )


def block_size(scenario: Scenario, frames: int) -> int:
    """How many frames are judged as one, when lost frames are counted among `frames`."""
    system = scenario.system
    bits = system.users * system.used_tones * system.constellation.bits_per_symbol
    return min(frames, max(1, _LEAST_BITS // (bits * scenario.symbols_per_channel)))


def judged(scenario: Scenario, trial: Trial, result: Any) -> Tally:
    """The errors of a validation batch. Short frames are lost by the block, not by one bit."""
    tally = count(scenario, trial, result)
    rates = tally.by_frame()["ber"] * (tally.frames / tally.bits)  # type: ignore[index]
    blocks = torch.from_numpy(rates).split(block_size(scenario, tally.frames))
    lost = sum(len(x) for x in blocks if x.mean() > LOST_FRAME_BER)
    return dataclasses.replace(tally, lost_frames=lost)


@torch.no_grad()
def lost_frames(
    model: nn.Module, scenario: Scenario, snr: float, frames: int, seed: int, device: Device = None
) -> LostFrames:
    ep, block = EP(**scenario.detector_options()).to(device).eval(), block_size(scenario, frames)
    frames, lost, also = frames - frames % block, 0, 0
    size = block * max(1, scenario.frames_per_draw(frames) // block)
    for index, first in enumerate(range(0, frames, size)):
        generator = stream("validation", seed, index, "lost")
        trial = scenario.draw(min(size, frames - first), snr, generator, device)
        if (own := lost_in(scenario, trial, scenario.detect(model, trial), block)).any():
            lost += int(own.sum())
            also += int((own & lost_in(scenario, trial, scenario.detect(ep, trial), block)).sum())
    return LostFrames(snr, frames // block, lost, also, block)


# Scale a trained model's LLRs so that they are as confident as they are right.
#
# The training loss takes a logarithm per frame, which rewards overconfidence wherever most frames
# have no errors. Here each SNR gets the scale at which the LLRs predict as many errors as they
# make, over many frames.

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
    """For `_best_log_scale`, of enough frames; and the dB that estimating the channel costs."""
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
