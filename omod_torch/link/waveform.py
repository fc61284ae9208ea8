"""Slots as the receiver's ADC meets them: sample by sample, with prefixes, and with pauses."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from omod_torch.guards.arguments import integer, interval, listed
from omod_torch.link.ofdm import SYMBOL_PERIOD, frequency_response
from omod_torch.link.random import uniform


class Timing(NamedTuple):
    """How N users and a receiver are out of step."""

    carrier: Tensor
    """`[N]` in tones."""
    delay: Tensor
    """`[N]` in samples, 0 or more."""
    clock: float
    """The receiver's sampling period is 1 + this."""
    late: float
    """The time of the receiver's sample 0."""


def _turn(cycles: Tensor) -> Tensor:
    return torch.exp(2j * math.pi * cycles)


def _sampled(sent: Tensor, first: Tensor, spacing: float, count: int) -> Tensor:
    """The symbols `[..., W]` at the times `first [...]` + j · `spacing`, for j below `count`.

    This is the chirp z-transform (Rabiner, Schafer and Rader, 1969): f j = (f² + j² - (j - f)²) / 2
    makes the sum over the tones a convolution.
    """
    size = sent.shape[-1]
    tones, j = torch.arange(size).double() - size // 2, torch.arange(count).double()
    lags, rate = torch.arange(1 - size, count).double() + size // 2, spacing / (2 * size)
    chirp = _turn(tones * (first[..., None] / size + rate * tones))
    weighted = torch.fft.fftshift(sent, -1) * chirp
    product = torch.fft.fft(weighted, len(lags)) * torch.fft.fft(_turn(-rate * lags.square()))
    return torch.fft.ifft(product)[..., size - 1 :] * _turn(rate * j.square()) / math.sqrt(size)


def add_slot(
    stream: Tensor, taps: Tensor, sent: Tensor, prefixes: Sequence[int], at: int, timing: Timing
) -> None:
    """Add to `stream [M, samples]` the slot that is sent from the time `at` on.

    Args:
        taps: `[T or 1, M, N, L]`. Within a symbol they change along a straight line.
        sent: `[T, N, W]`, in their order in time.
    """
    size, length, spacing = sent.shape[-1], taps.shape[-1], 1 + timing.clock
    prefix = torch.tensor(prefixes).double()[:, None]
    bodies = at + (prefix + size).cumsum(0) - size
    firsts = ((bodies - prefix - timing.late) / spacing).floor()
    count = math.ceil((max(prefixes) + size + float(timing.delay.max())) / spacing) + 2
    index = (firsts + torch.arange(count))[:, None]
    since = index * spacing + timing.late - timing.delay[:, None] - bodies[:, None]
    x = _sampled(sent.cpu(), since[..., 0], spacing, count)
    x *= (since >= -prefix[:, None]) & (since < size)

    # An offset after the channel equals one before it, if each tap is turned by its delay.
    cycles = timing.carrier[:, None] / size
    x, taps = x * _turn(cycles * index), taps * _turn(cycles * torch.arange(length)).to(taps)
    total = count + length - 1

    def through(taps: Tensor, x: Tensor) -> Tensor:
        spectra = torch.fft.fft(x.to(taps), total)
        return torch.fft.ifft((torch.fft.fft(taps, total) * spectra[:, None]).sum(2))

    bursts = through(taps, x)
    if len(taps) > 1:
        slopes = torch.gradient(taps, spacing=SYMBOL_PERIOD, dim=0)[0]
        bursts += through(slopes, x * (since / size - 0.5))
    for first, burst in zip(firsts.long().flatten().tolist(), bursts, strict=True):
        low, high = max(first, 0), min(first + total, stream.shape[1])
        if low < high:
            stream[:, low:high] += burst[:, low - first : high - first]


def cut_slot(taps: Tensor, sent: Tensor, timing: Timing) -> tuple[Tensor, Tensor]:
    """`h [T, M, N, W]` in the middle of each symbol, and the samples `[T, M, W]`, of a slot that
    the receiver cuts by its own clock.

    The prefix is 5G's, or as long as the channel, the delays and an early cut need. A late cut runs
    into the next symbol, and an offset leaks between tones; `h` shows neither.
    """
    count, _, size = sent.shape
    early = float(timing.delay.max()) + max(-timing.late, 0)
    early += max(-timing.clock, 0) * 2 * count * size
    prefix = max(round(size * (SYMBOL_PERIOD - 1)), taps.shape[-1] - 1 + math.ceil(early))
    stream = taps.new_zeros(taps.shape[1], count * (size + prefix))
    add_slot(stream, taps, sent, [prefix] * count, 0, timing)
    middles = (torch.arange(count).double() * (size + prefix) + prefix + (size - 1) / 2)[:, None]
    ahead = (middles * timing.clock + timing.late - timing.delay)[..., None]
    phases = _turn(ahead * torch.fft.fftfreq(size) + (middles * timing.carrier / size)[..., None])
    h = frequency_response(taps, size) * phases[:, None].to(taps)
    return h, stream.unflatten(1, (count, -1))[..., prefix:].transpose(0, 1)


@dataclass
class Stream:
    """A recording of S slots with T data symbols each, and the truth about it.

    Examples:
        >>> import torch, omod_torch as omod
        >>> system, generator = omod.System(16, 2, 32, 16), torch.Generator().manual_seed(0)
        >>> stream = system.sample_stream(3, 5.0, generator, symbols=6, cyclic_prefix=16)
        >>> stream.q.shape, stream.symbols.shape
        (torch.Size([16, 864]), torch.Size([3, 4, 2, 32]))
    """

    q: Tensor
    """`[M, samples]` complex ADC output."""
    pilots: Tensor
    """`[P, N, W]` complex: the pilots of every slot."""
    symbols: Tensor
    """`[S, T, N, W]` complex sent data symbols; 0 on unused tones."""
    bits: Tensor
    """`[S, T, N, W, log2(qam)]` int8 sent bits; 0 on unused tones."""
    start: Tensor
    """`[S]` the sample at which each slot's first prefix begins, before any user's delay."""
    carrier_offset: Tensor
    """`[N]` each user's, in tones."""
    delay: Tensor
    """`[N]` each user's, in samples."""
    noise_var: Tensor
    """`[]` the variance of the complex noise."""
    adc_step: Tensor
    """`[]` the ADC's step, which is set for the power within the slots."""
    thresholds: Tensor | None = None
    """`[M, samples or 1]` complex, if the comparators have any."""


def prefixes(cyclic_prefix: Any, symbols: int) -> list[int]:
    """The prefix of each of a slot's `symbols`, from one number or one for each."""
    given = listed(cyclic_prefix)
    if len(given) not in (1, symbols):
        cause = f"cyclic_prefix has {len(given)} entries: give one number, or one for each"
        raise ValueError(f"{cause} of the slot's {symbols} symbols, pilots included")
    return [integer("cyclic_prefix", length, 0) for length in given] * (symbols // len(given))


def pause_range(pause: int | Sequence[int]) -> tuple[int, int]:
    ends = interval("pause", pause) if isinstance(pause, Sequence) else (pause, pause)
    return integer("pause", ends[0], 0), integer("pause", ends[1], 0)


def schedule(slots: int, length: int, pause: tuple[int, int], generator: Generator) -> list[int]:
    """When each slot of `length` samples is sent, and last when the recording ends."""
    low, high = pause
    pauses = low + (uniform((slots + 1,), generator).cpu().double() * (high - low + 1)).long()
    return (pauses.cumsum(0) + length * torch.arange(slots + 1)).tolist()
