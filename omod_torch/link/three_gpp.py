"""The channel models of 3GPP TR 38.901, drawn by Sionna."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from omod_torch.guards.arguments import choice, integer, number
from omod_torch.link.channels import with_gain
from omod_torch.link.sionna import seeded

_PRECURSOR = 4  # taps kept before the first path, for the leakage of fractional delays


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
        with seeded(generator) as phy:
            for frame in taps:
                gains, delays = (self._umi if self.model == "umi" else self._cdl)(
                    phy, antennas, users, rate
                )
                pulses = torch.sinc(torch.arange(self.taps) - _PRECURSOR - delays[..., None] * rate)
                frame.copy_(torch.einsum("mnp,npl->mnl", gains, pulses.to(gains.dtype)))
        return with_gain(taps, self.gain).to(generator.device)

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
