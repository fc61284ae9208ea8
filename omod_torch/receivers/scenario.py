"""A system with its channel knowledge and its code: what training and evaluation draw."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from omod_torch.guards.arguments import choice, construct, integer, whole_fields
from omod_torch.link import Frames, System
from omod_torch.link.random import random_bits
from omod_torch.link.system import Snr
from omod_torch.receivers import protocol
from omod_torch.receivers.estimation import estimate_channel

_ESTIMATORS = {"perfect": None, "least_squares": "least_squares", "estimated": "bayesian"}


class Code(Protocol):
    """A channel code with one codeword per user and OFDM symbol."""

    k: int

    def encode(self, bits: Tensor) -> Tensor: ...

    def decode(self, llr: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Csi:
    """How the receiver learns the channel. By default it assumes the channel's own `taps`."""

    method: str = "perfect"
    pilots: int = 0
    taps: int | None = None
    iterations: int = 6
    learn_profile: bool = True

    @property
    def revision(self) -> int:
        """Raised whenever the same pilots come to give another estimate."""
        return 2 if self.method == "estimated" else 1

    def __post_init__(self) -> None:
        if choice("csi method", self.method, _ESTIMATORS) != "perfect":
            object.__setattr__(self, "pilots", integer("csi.pilots", self.pilots))
        if not isinstance(self.learn_profile, bool):
            raise ValueError(f"csi.learn_profile must be true or false, got {self.learn_profile!r}")


class Trial(NamedTuple):
    """Frames, and what the receiver knows of them."""

    frames: Frames
    h: Tensor
    noise_var: Tensor
    message: Tensor | None
    """The information bits `[..., N, k]` of a coded link."""


@dataclass(frozen=True)
class Scenario:
    system: System
    csi: Csi = Csi()
    code: Code | None = None
    symbols_per_channel: int = 1

    def __post_init__(self) -> None:
        whole_fields(self, symbols_per_channel=1)

    @staticmethod
    def of(
        system: System,
        csi: "Csi | Mapping[str, Any] | str | None" = None,
        code: Code | None = None,
        symbols_per_channel: int = 1,
    ) -> "Scenario":
        """From the arguments of `omod.train` and `omod.evaluate`."""
        if not isinstance(system, System):
            raise TypeError(f"system must be an omod.System, got {system!r}")
        if not isinstance(csi, Csi):
            options = {"method": csi or "perfect"} if isinstance(csi, str | None) else dict(csi)
            pilots = 0 if options.get("method", "perfect") == "perfect" else 16
            csi = construct(Csi, "csi", {"pilots": pilots} | options)
        return Scenario(system, csi, code, symbols_per_channel)

    def frame_bytes(self) -> int:
        """Estimated memory to draw and detect one frame."""
        return 2 * self.system.frame_bytes(self.symbols_per_channel + 2 * self.csi.pilots)

    def frames_per_draw(self, most: int) -> int:
        """As many frames as fit in about 64 MiB: at least one, and no more than `most`."""
        return max(1, min(most, 2**26 // self.frame_bytes()))

    def detector_options(self) -> dict[str, Any]:
        """What a detector must be told about this link. Defaults are left out."""
        system = self.system
        options: dict[str, Any] = {"qam": system.qam or system.modulation}
        if system.data_tones is not None:
            options["data_tones"] = system.data_tones
        return options if system.adc_bits == 1 else {**options, "adc_bits": system.adc_bits}

    def on_data_tones(self, bits: Tensor) -> Tensor:
        """`[..., N, W, k]` without the unused tones."""
        mask = self.system.data_tones
        return bits if mask is None else bits[..., mask.to(bits.device), :]

    def draw(self, count: int, snr_db: Snr, generator: torch.Generator) -> Trial:
        """`count` channels, each with its pilots and data symbols."""
        system, csi, repeats = self.system, self.csi, self.symbols_per_channel
        bits = message = None
        if self.code is not None:
            lead = (count, system.users) if repeats == 1 else (count, repeats, system.users)
            message = random_bits((*lead, self.code.k), generator)
            bits = message.new_zeros(
                *lead, system.subcarriers, system.constellation.bits_per_symbol
            )
            tones = slice(None) if system.data_tones is None else system.data_tones
            bits[..., tones, :] = (
                self.code.encode(message).to(bits).unflatten(-1, (system.used_tones, -1))
            )
        estimator = _ESTIMATORS[csi.method]
        frames = system.sample(
            count,
            snr_db,
            generator,
            symbols_per_channel=None if repeats == 1 else repeats,
            pilots=csi.pilots if estimator else 0,
            bits=bits,
        )
        if estimator is None or frames.pilot_q is None or frames.pilots is None:
            return Trial(frames, frames.h, frames.noise_var, message)
        h, _, noise_var = estimate_channel(
            frames.pilot_q,
            frames.pilots,
            frames.noise_var.flatten(),
            taps=min(system.channel.taps, system.subcarriers) if csi.taps is None else csi.taps,
            gain=system.channel.gain,
            method=estimator,
            iterations=csi.iterations,
            learn_profile=csi.learn_profile,
            adc_bits=system.adc_bits,
            adc_step=frames.adc_step.flatten(),
        )
        return Trial(frames, h.view_as(frames.h), noise_var.view_as(frames.noise_var), message)

    def detect(self, detector: nn.Module, trial: Trial, **options: Any) -> Any:
        step = {} if self.system.adc_bits == 1 else {"adc_step": trial.frames.adc_step}
        inputs = (trial.frames.q, trial.h, trial.noise_var)
        return protocol.call(detector, inputs, step | options, trial.frames)


def move(trial: Trial, device: torch.device | str) -> Trial:
    frames = trial.frames.to(device)
    h = frames.h if trial.h is trial.frames.h else trial.h.to(device)
    return Trial(frames, h, trial.noise_var.to(device), trial.message)
