"""Adapters to Sionna 2: its conventions, its 3GPP channel models and its 5G LDPC codec.

Sionna centres its subcarriers and gives its constellations unit energy. The conversions below
keep the time-domain signal, and so `q` and `noise_var`, exactly as they are.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor

from omod_torch._checks import choice, integer, number
from omod_torch.link import Constellation

__all__ = [
    "Ldpc",
    "ThreeGpp",
    "bits_from_sionna",
    "bits_to_sionna",
    "channel_from_sionna",
    "channel_to_sionna",
    "symbols_from_sionna",
    "symbols_to_sionna",
]

_PRECURSOR = 4  # taps kept before the first path, for the leakage of fractional delays


def symbols_to_sionna(symbols: Tensor, qam: int) -> Tensor:
    """Our `[..., W]` as unit-energy symbols on centred subcarriers."""
    return torch.fft.fftshift(symbols, dim=-1) / math.sqrt(Constellation(qam).energy)


def symbols_from_sionna(symbols: Tensor, qam: int) -> Tensor:
    """Undo `symbols_to_sionna`."""
    return torch.fft.ifftshift(symbols, dim=-1) * math.sqrt(Constellation(qam).energy)


def channel_to_sionna(h: Tensor, qam: int) -> Tensor:
    """Our `h [..., W]` as the channel that unit-energy symbols see, on centred subcarriers."""
    return torch.fft.fftshift(h, dim=-1) * math.sqrt(Constellation(qam).energy)


def channel_from_sionna(h: Tensor, qam: int) -> Tensor:
    """Undo `channel_to_sionna`. Index away Sionna's other axes to leave `[..., M, N, W]`."""
    return torch.fft.ifftshift(h, dim=-1) / math.sqrt(Constellation(qam).energy)


def bits_to_sionna(bits: Tensor) -> Tensor:
    """Bits or LLRs `[..., W, k]` as the float stream `[..., W · k]` of Sionna's mapper."""
    stream = torch.fft.fftshift(bits, dim=-2).flatten(-2)
    return stream if stream.is_floating_point() else stream.float()


def bits_from_sionna(bits: Tensor, qam: int) -> Tensor:
    """Undo `bits_to_sionna`."""
    return torch.fft.ifftshift(bits.unflatten(-1, (-1, Constellation(qam).bits_per_symbol)), dim=-2)


@cache
def _phy() -> Any:
    try:
        with torch.random.fork_rng(devices=[]):  # importing Sionna reseeds torch
            import sionna.phy
    except ImportError as error:
        raise ImportError(
            "3GPP channels and LDPC codes need Sionna 2: pip install sionna-no-rt"
        ) from error
    return sionna.phy


@contextmanager
def _seeded(generator: torch.Generator) -> Iterator[Any]:
    """Run Sionna on randomness from `generator`, and leave its global generator as it was."""
    phy = _phy()
    seed = int(torch.randint(2**31, (), generator=generator, device=generator.device))
    shared = phy.config.torch_rng("cpu")
    state = shared.get_state()
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed + 2**31)
        shared.manual_seed(seed)
        try:
            yield phy
        finally:
            shared.set_state(state)


@dataclass(frozen=True)
class ThreeGpp:
    """Uplink channels of 3GPP TR 38.901, on a half-wavelength linear array. Drawn on the CPU.

    Power control is ideal: every user's response is scaled to the power `gain`. The default
    equals the paper's channel, so an SNR means the same on both.

    Args:
        model: `cdl_a` to `cdl_e`, or `umi`. A CDL fixes its cluster angles, so the array is
            turned by a random bearing within ±60° for each user.
        taps: samples of the impulse response that are kept.
        subcarrier_spacing: in Hz. The sampling rate is W times this.
        delay_spread: in seconds, for a CDL.
    """

    model: str = "cdl_c"
    taps: int = 24
    gain: float = 16.0
    carrier_frequency: float = 3.5e9
    subcarrier_spacing: float = 30e3
    delay_spread: float = 300e-9

    def __post_init__(self) -> None:
        choice("3GPP model", self.model, [*(f"cdl_{letter}" for letter in "abcde"), "umi"])
        integer("taps", self.taps, _PRECURSOR + 1)
        for name in ("gain", "carrier_frequency", "subcarrier_spacing", "delay_spread"):
            number(name, getattr(self, name), 0, above=True)

    def __call__(
        self, frames: int, antennas: int, users: int, subcarriers: int, generator: torch.Generator
    ) -> Tensor:
        taps = torch.empty(frames, antennas, users, self.taps, dtype=torch.complex64)
        rate = subcarriers * self.subcarrier_spacing
        with _seeded(generator) as phy:
            for frame in taps:
                gains, delays = (self._umi if self.model == "umi" else self._cdl)(
                    phy, antennas, users, rate
                )
                pulses = torch.sinc(torch.arange(self.taps) - _PRECURSOR - delays[..., None] * rate)
                frame.copy_(torch.einsum("mnp,npl->mnl", gains, pulses.to(gains.dtype)))
        power = taps.abs().square().sum(-1, keepdim=True).mean(1, keepdim=True)
        return (taps * (self.gain / power).sqrt()).to(generator.device)

    def _arrays(self, phy: Any, antennas: int) -> dict[str, Any]:
        def array(size: int, pattern: str) -> Any:
            kind = phy.channel.tr38901.AntennaArray
            return kind(
                1,
                size,
                "single",
                "V",
                pattern,
                self.carrier_frequency,
                precision="single",
                device="cpu",
            )

        arrays = {"ut_array": array(1, "omni"), "bs_array": array(antennas, "38.901")}
        return {**arrays, "direction": "uplink", "precision": "single", "device": "cpu"}

    def _cdl(self, phy: Any, antennas: int, users: int, rate: float) -> tuple[Tensor, Tensor]:
        """Path gains `[M, N, paths]` and delays `[N, paths]`."""
        arrays, drawn = self._arrays(phy, antennas), []
        for bearing in (2 * torch.rand(users) - 1) * (math.pi / 3):
            orientation = torch.tensor([bearing, 0.0, 0.0])
            arguments = (self.model[-1].upper(), self.delay_spread, self.carrier_frequency)
            drawn.append(
                phy.channel.tr38901.CDL(*arguments, bs_orientation=orientation, **arrays)(
                    1, 1, rate
                )
            )
        gains = torch.stack([a[0, 0, :, 0, 0, :, 0] for a, _ in drawn], dim=1)
        return gains, torch.stack([tau[0, 0, 0] for _, tau in drawn])

    def _umi(self, phy: Any, antennas: int, users: int, rate: float) -> tuple[Tensor, Tensor]:
        model = phy.channel.tr38901.UMi(
            self.carrier_frequency,
            "low",
            enable_pathloss=False,
            enable_shadow_fading=False,
            **self._arrays(phy, antennas),
        )
        model.set_topology(
            *phy.channel.gen_single_sector_topology(
                1, users, "umi", precision="single", device="cpu"
            )
        )
        gains, delays = model(1, rate)
        return gains[0, 0, :, :, 0, :, 0], delays[0, 0]


class Ldpc:
    """Sionna's 5G LDPC codec, for codewords of `n` bits that carry `rate · n`. Runs on the CPU."""

    def __init__(
        self, n: int, bits_per_symbol: int, rate: float = 0.5, iterations: int = 20
    ) -> None:
        self.k = round(n * number("code.rate", rate, 0, above=True))
        ldpc = _phy().fec.ldpc
        try:
            self._encoder = ldpc.LDPC5GEncoder(
                self.k, n, bits_per_symbol, precision="single", device="cpu"
            )
        except ValueError as error:
            raise ValueError(
                f"5G LDPC has no code of {self.k} bits in {n}: {error} Change code.rate."
            ) from error
        iterations = integer("code.iterations", iterations)
        self._decoder = ldpc.LDPC5GDecoder(
            self._encoder, num_iter=iterations, precision="single", device="cpu"
        )

    def encode(self, bits: Tensor) -> Tensor:
        return self._encoder(bits.float().cpu())

    def decode(self, llr: Tensor) -> Tensor:
        return self._decoder(llr.float().cpu())
