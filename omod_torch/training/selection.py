"""Which of the models that validation saw is the best, and the last look at it."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import nn

from omod_torch.detectors.ep import EP
from omod_torch.link.random import Device, stream
from omod_torch.simulation.scenario import Scenario, Trial
from omod_torch.simulation.tally import LOST_FRAME_BER, Tally, count, lost_in, rate_bound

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
        return "frames" if self.block == 1 else f"blocks of {self.block} frames"

    def __str__(self) -> str:
        also = f" 'ep' loses {self.also_by_ep} of them too." if self.lost else ""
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
    return dataclasses.replace(
        tally, lost_frames=sum(len(x) for x in blocks if x.mean() > LOST_FRAME_BER)
    )


@torch.no_grad()
def lost_frames(
    model: nn.Module,
    scenario: Scenario,
    snr_db: float,
    frames: int,
    seed: int,
    device: Device = None,
) -> LostFrames:
    ep, block = EP(**scenario.detector_options()).to(device).eval(), block_size(scenario, frames)
    frames, lost, also = frames - frames % block, 0, 0
    size = block * max(1, scenario.frames_per_draw(frames) // block)
    for index, first in enumerate(range(0, frames, size)):
        trial = scenario.draw(
            min(size, frames - first), snr_db, stream("validation", seed, index, "lost"), device
        )
        if (own := lost_in(scenario, trial, scenario.detect(model, trial), block)).any():
            lost += int(own.sum())
            also += int((own & lost_in(scenario, trial, scenario.detect(ep, trial), block)).sum())
    return LostFrames(snr_db, frames // block, lost, also, block)
