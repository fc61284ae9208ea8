"""Error counters that add up exactly, and confidence intervals for them."""

import math
from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

from omod_torch.simulation.rounds import decoded
from omod_torch.simulation.scenario import Scenario, Trial

LOST_FRAME_BER = 0.05


@dataclass(frozen=True)
class Tally:
    """Sums over frames. A frame is one channel, with all the symbols sent on it."""

    frames: int = 0
    bits: int = 0
    bit_errors: int = 0
    squared_bit_errors: int = 0
    frame_errors: int = 0
    lost_frames: int = 0
    symbols: int = 0
    symbol_errors: int = 0
    iterations: float = 0.0
    seconds: float = 0.0
    soft_bits: int = 0
    cross_entropy: float = 0.0
    predicted_errors: float = 0.0
    blocks: int = 0
    block_errors: int = 0
    squared_block_errors: int = 0
    judged_frames: int = 0
    """Those that the detector tested for a misfit."""
    suspect_frames: int = 0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    @property
    def ber(self) -> float:
        return self.bit_errors / self.bits


def cross_entropy(llr: Tensor, bits: Tensor) -> Tensor:
    """-log2 of the probability that each LLR gives to the bit that was sent."""
    return softplus(llr * (1 - 2 * bits)) / math.log(2)


def lost_in(scenario: Scenario, trial: Trial, result: Any, block: int = 1) -> Tensor:
    """Which frames, or blocks of so many, have a BER above `LOST_FRAME_BER`."""
    wrong = scenario.on_data_tones(result.bits != trial.frames.bits)
    wrong = wrong.reshape(len(wrong) // block, -1)
    return wrong.sum(1) > LOST_FRAME_BER * wrong.shape[1]


def count(
    scenario: Scenario,
    trial: Trial,
    result: Any,
    seconds: float = 0.0,
    detect: Callable[..., Any] | None = None,
) -> Tally:
    """Compare a detector's `result` with what was sent, on the data tones.

    With `detect`, a code runs its further rounds. They count for the blocks alone.
    """
    llr = getattr(result, "llr", None)
    for name, values in (("estimate", result.estimate), ("llr", llr)):
        if values is not None and not values.detach().sum().isfinite():
            raise FloatingPointError(f"The detector's {name} holds NaN or Inf")
    sent = scenario.on_data_tones(trial.frames.bits)
    wrong = scenario.on_data_tones(result.bits) != sent
    errors, frames = wrong.flatten(1).sum(1), len(sent)
    counts: dict[str, Any] = {
        "frames": frames,
        "bits": sent.numel(),
        "bit_errors": int(errors.sum()),
        "squared_bit_errors": int(errors.square().sum()),
        "frame_errors": int(errors.count_nonzero()),
        "lost_frames": int((errors > LOST_FRAME_BER * sent[0].numel()).sum()),
        "symbols": sent[..., 0].numel(),
        "symbol_errors": int(wrong.any(-1).sum()),
        "iterations": float(torch.as_tensor(result.iterations).double().mean()) * frames,
        "seconds": seconds,
    }
    if (suspect := getattr(result, "suspect", None)) is not None:
        counts |= {
            "judged_frames": frames,
            "suspect_frames": int(suspect.reshape(frames, -1).any(1).sum()),
        }
    if llr is not None:
        llr = scenario.on_data_tones(llr)
        counts["soft_bits"] = sent.numel()
        # The clamps keep the exponentials out of the slow denormal range.
        counts["cross_entropy"] = float(
            cross_entropy(llr.clamp(-60, 60), sent).sum(dtype=torch.float64)
        )
        counts["predicted_errors"] = float(
            (-llr.abs().clamp_max(60)).sigmoid().sum(dtype=torch.float64)
        )
        if scenario.code is not None and trial.message is not None:
            message = decoded(scenario, trial, result.llr, detect)
            failed = (message != trial.message.cpu()).any(-1).flatten(1)
            counts["blocks"], counts["block_errors"] = failed.numel(), int(failed.sum())
            counts["squared_block_errors"] = int(failed.sum(1).square().sum())
    return Tally(**counts)


def confidence_interval(errors: int, squared: int, trials: int, frames: int) -> tuple[float, float]:
    """The 95% interval of `errors / trials`, where only the `frames` are independent.

    `squared` sums each frame's squared error count. This is Clopper and Pearson's interval on an
    effective sample, shrunk by the variance between frames (Korn and Graubard, 1998). With no
    errors there is no such variance to see, and the bound is that of independent trials.
    """
    from scipy import stats

    if frames < 2:
        return 0.0, 1.0
    rate, size = errors / trials, float(trials)
    if 0 < errors < trials:
        variance = (squared - errors**2 / frames) / (frames - 1) * frames / trials**2
        size = min(size, rate * (1 - rate) / variance) if variance > 0 else size
        size *= (stats.norm.ppf(0.975) / stats.t.ppf(0.975, frames - 1)) ** 2
    hits = rate * size
    low = stats.beta.ppf(0.025, hits, size - hits + 1) if errors else 0.0
    high = stats.beta.ppf(0.975, hits + 1, size - hits) if errors < trials else 1.0
    return float(low), float(high)


def rate_bound(events: int, frames: int) -> float:
    """The upper end of the 95% interval for a rate of independent events, such as lost frames."""
    from scipy import stats

    return float(stats.beta.ppf(0.975, events + 1, frames - events)) if events < frames else 1.0
