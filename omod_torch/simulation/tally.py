"""Error counters that add up exactly, and confidence intervals for them."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from omod_torch.simulation.scenario import Scenario, Trial

LOST_FRAME_BER = 0.05
RATES = {"ber": "bit", "ser": "symbol", "bler": "block"}
"""Each error rate, and what it counts."""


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
    log: tuple[bytes, ...] = field(default=(), repr=False, compare=False)
    """Pieces of `by_frame`, as `logged` makes them."""

    def __add__(self, other: "Tally") -> "Tally":
        log = [*self.log, *other.log]
        while len(log) > 1 and len(log[-2]) <= len(log[-1]):  # few pieces, and few copies of each
            log[-2:] = [log[-2] + log[-1]]
        sums = {name: value + getattr(other, name) for name, value in self.sums().items()}
        return Tally(**sums, log=tuple(log))

    def sums(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "log"}

    def by_frame(self) -> dict[str, np.ndarray] | None:
        """Each frame's errors for each of `RATES`; None if some were counted without a log."""
        errors = np.frombuffer(b"".join(self.log), np.uint32).reshape(-1, len(RATES))
        return dict(zip(RATES, errors.T, strict=True)) if len(errors) == self.frames else None

    def capped_errors(self, most: float) -> float:
        """The bit errors, or with a code the block errors, with at `most` so many from a frame."""
        return sum(_capped(piece, 2 if self.blocks else 0, most) for piece in self.log)

    @property
    def ber(self) -> float:
        return self.bit_errors / self.bits


@functools.lru_cache(256)
def _capped(piece: bytes, column: int, most: float) -> float:
    return float(np.minimum(np.frombuffer(piece, np.uint32)[column :: len(RATES)], most).sum())


def logged(*errors: Any) -> tuple[bytes, ...]:
    """`Tally.log`, from each frame's errors for each of `RATES`."""
    return (np.stack(errors, 1).astype(np.uint32).tobytes(),)


def cross_entropy(llr: Tensor, bits: Tensor) -> Tensor:
    """-log2 of the probability that each LLR gives to the bit that was sent."""
    return softplus(llr * (1 - 2 * bits)) / math.log(2)


def lost_in(scenario: Scenario, trial: Trial, result: Any, block: int = 1) -> Tensor:
    """Which frames, or blocks of so many, have a BER above `LOST_FRAME_BER`."""
    wrong = scenario.on_data_tones(result.bits != trial.frames.bits)
    wrong = wrong.reshape(len(wrong) // block, -1)
    return wrong.sum(1) > LOST_FRAME_BER * wrong.shape[1]


def _totals(scenario: Scenario, sent: Tensor, result: Any) -> dict[str, Tensor]:
    """Scalars over all frames, left where they are computed. Two serve only to show a NaN."""
    totals = {
        "estimate": result.estimate.detach().sum().abs(),
        "iterations": torch.as_tensor(result.iterations).double().mean(),
    }
    if (suspect := getattr(result, "suspect", None)) is not None:
        totals["suspect"] = suspect.reshape(len(sent), -1).any(1).sum()
    if getattr(result, "llr", None) is not None:
        totals["llr"] = result.llr.detach().sum()
        # The clamp keeps the exponentials out of the slow denormal range.
        llr = scenario.on_data_tones(result.llr.detach()).clamp(-60, 60)
        totals["cross_entropy"] = cross_entropy(llr, sent).sum(dtype=torch.float64)
        totals["predicted_errors"] = (-llr.abs()).sigmoid().sum(dtype=torch.float64)
    return totals


def count(
    scenario: Scenario, trial: Trial, result: Any, seconds: float = 0.0, detect: Any = None
) -> Tally:
    """Compare a detector's `result` with what was sent, on the data tones.

    With `detect`, a code runs its further rounds. They count for the blocks alone.
    """
    llr = getattr(result, "llr", None)
    sent = scenario.on_data_tones(trial.frames.bits)
    wrong, frames = scenario.on_data_tones(result.bits) != sent, len(sent)
    totals = _totals(scenario, sent, result)
    each = (wrong.flatten(1).sum(1), wrong.any(-1).flatten(1).sum(1))
    parts = [x.to(sent.device, torch.float64).flatten() for x in (*each, *totals.values())]
    fetched = torch.cat(parts).cpu().numpy()  # the host waits for a device once
    errors, symbol_errors = fetched[: 2 * frames].astype(np.int64).reshape(2, frames)
    total = dict(zip(totals, fetched[2 * frames :].tolist(), strict=True))
    for name in ("estimate", "llr"):
        if not math.isfinite(total.pop(name, 0)):
            raise FloatingPointError(f"The detector's {name} holds NaN or Inf")
    block_errors = np.zeros_like(errors)
    counts: dict[str, Any] = {"frames": frames, "bits": sent.numel(), "seconds": seconds}
    counts |= {"bit_errors": int(errors.sum()), "squared_bit_errors": int(errors @ errors)}
    counts |= {"symbols": sent[..., 0].numel(), "symbol_errors": int(symbol_errors.sum())}
    counts |= {"frame_errors": int((errors > 0).sum()), "iterations": total["iterations"] * frames}
    counts["lost_frames"] = int((errors > LOST_FRAME_BER * sent[0].numel()).sum())
    if "suspect" in total:
        counts |= {"judged_frames": frames, "suspect_frames": int(total["suspect"])}
    if llr is not None:
        counts["soft_bits"] = sent.numel()
        counts |= {name: total[name] for name in ("cross_entropy", "predicted_errors")}
        if scenario.code is not None and trial.message is not None:
            message = decoded(scenario, trial, result.llr, detect)
            failed = (message != trial.message.to(message.device)).any(-1).flatten(1)
            block_errors = failed.sum(1).cpu().numpy()
            counts["blocks"], counts["block_errors"] = failed.numel(), int(block_errors.sum())
            counts["squared_block_errors"] = int(block_errors @ block_errors)
    return Tally(**counts, log=logged(errors, symbol_errors, block_errors))


def confidence_interval(
    errors: float, squared: float, trials: float, frames: int
) -> tuple[float, float]:
    """The 95% interval of `errors / trials`, where only the `frames` are independent.

    `squared` sums each frame's squared error count. This is Clopper and Pearson's interval on an
    effective sample, shrunk by the variance between frames (Korn and Graubard, 1998). With no
    errors there is no such variance to see, and the bound is that of independent trials.
    """
    from scipy import special

    if frames < 2:
        return 0.0, 1.0
    rate, size = errors / trials, float(trials)
    if 0 < errors < trials:
        variance = (squared - errors**2 / frames) / (frames - 1) * frames / trials**2
        size = min(size, rate * (1 - rate) / variance) if variance > 0 else size
        size *= (special.ndtri(0.975) / special.stdtrit(frames - 1, 0.975)) ** 2
    hits = rate * size
    low = special.betaincinv(hits, size - hits + 1, 0.025) if errors else 0.0
    high = special.betaincinv(hits + 1, size - hits, 0.975) if errors < trials else 1.0
    return float(low), float(high)


def rate_bound(events: float, frames: int) -> float:
    """The upper end of the 95% interval for a rate of independent events, such as lost frames."""
    from scipy import special

    return float(special.betaincinv(events + 1, frames - events, 0.975)) if events < frames else 1.0


def decoded(
    scenario: Scenario, trial: Trial, llr: Tensor, detect: Callable[..., Any] | None = None
) -> Tensor:
    """The messages `[..., N, k]`, from the LLRs of a first detection.

    Args:
        detect: is called as `detect(trial, prior_llr=...)` for each further round, on the frames
            that still have a codeword which is not valid.
    """
    code: Any = scenario.code
    stream = scenario.for_code(scenario.on_data_tones(llr).flatten(-2))
    if detect is None or getattr(code, "rounds", 1) == 1:
        return code.decode(stream)
    found, stream, tones = code.advance(stream), stream.clone(), scenario.system.data_tones
    for _ in range(code.rounds - 1):
        if not len(rows := (~found.valid).flatten(1).any(1).nonzero()[:, 0]):
            break
        prior = torch.zeros_like(llr[rows])
        added = found.extrinsic[rows].unflatten(-1, (-1, llr.shape[-1])).to(llr)
        prior[..., slice(None) if tones is None else tones, :] = added
        again = detect(trial.rows(rows), prior_llr=prior).llr
        stream[rows] = scenario.on_data_tones(again).flatten(-2).to(stream)
        found = code.advance(stream, found.state)
    return found.message
