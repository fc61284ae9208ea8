"""A system with its channel knowledge and its code: what training and evaluation draw."""

import copy
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, NamedTuple, Protocol

import torch
from torch import Generator, Tensor, nn

from omod_torch.detectors.ep import EP
from omod_torch.guards import choice, construct, flag, number, set_fields, whole_fields
from omod_torch.guards.environment import now
from omod_torch.guards.memory import device_memory
from omod_torch.link import Frames, System
from omod_torch.link.random import Seeding, complex_normal, random_bits
from omod_torch.link.system import Snr
from omod_torch.receivers.estimation import estimate_channel
from omod_torch.receivers.receiver import Receiver
from omod_torch.runtime import Detection
from omod_torch.simulation import protocol

_SOUNDING = ("pilots", "taps", "pilot_symbols", "pilot_comb")
_READS = {
    "perfect": (),
    "least_squares": _SOUNDING,
    "estimated": (*_SOUNDING, "iterations", "learn_profile"),
    "joint": (*_SOUNDING, "prior"),
    "noisy": ("error_var", "error_known"),
}
"""The keys of `Csi` that each method reads."""
_DEFAULTS: dict[str, Any] = dict.fromkeys(("least_squares", "estimated"), {"pilots": 16})
_DEFAULTS |= {"joint": {"pilots": 2}, "noisy": {"error_var": 0.1}}
"""As in `configs/csi`."""


_COUNTS = ("pilots", "taps", "iterations", "pilot_comb")
_CODE = ("k", "encode", "decode")


class Code(Protocol):
    """A channel code with one block per user and OFDM symbol.

    One with `rounds` above 1 also has `advance`, as `Ldpc` does. It is given tensors on the CPU,
    unless it says `any_device = True`.
    """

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
    pilot_symbols: Sequence[int] | None = None
    pilot_comb: int | None = None
    prior: Any = True
    """For `joint`: a channel prior or its file; True for the shipped one, and False for none."""
    error_var: float | None = None
    """For `noisy`: the variance of a Gaussian error in each entry of h, over the mean of |h|²."""
    error_known: bool | None = None
    """For `noisy`: False keeps what that error adds out of the detectors' `noise_var`."""

    @property
    def revision(self) -> int:
        """Raised whenever the same pilots come to give another estimate."""
        return {"estimated": 4, "joint": Receiver.revision}.get(self.method, 1)

    def __post_init__(self) -> None:
        reads = _READS[choice("csi method", self.method, _READS)]
        for key in (field.name for field in fields(self)[1:]):
            value, usual = getattr(self, key), getattr(Csi, key)
            if key not in reads and not (type(value) is type(usual) and value == usual):
                methods = " or ".join(method for method, keys in _READS.items() if key in keys)
                text = f"csi.{key} has no effect with csi={self.method}: it is for {methods}"
                if key not in _SOUNDING:
                    raise ValueError(text)
                warnings.warn(text, stacklevel=3)  # a sweep over methods sets these for them all
        whole_fields(self, "csi.", **{key: 1 for key in reads if key in _COUNTS})
        flag("csi.learn_profile", self.learn_profile)
        flag("csi.error_known", self.error_known)
        if self.method == "noisy":  # 60 dB above the channel, nothing of that is left
            set_fields(self, error_var=number("csi.error_var", self.error_var, 0, below=1e6))

    @property
    def sounds(self) -> bool:
        """Whether pilots are sent."""
        return "pilots" in _READS[self.method]


class Trial(NamedTuple):
    """Frames, and what the receiver knows of them."""

    frames: Frames
    h: Tensor
    noise_var: Tensor
    message: Tensor | None
    """The information bits `[..., N, k]` of a coded link."""
    reception: Detection | None = None
    """With `csi=joint`, the receiver's own result; `h` is then its estimate."""
    seconds: float = 0.0
    """What that took."""

    def rows(self, chosen: Tensor | slice) -> "Trial":
        return self.map(lambda x: x[chosen])

    def to(self, device: torch.device | str) -> "Trial":
        return self.map(lambda x: x.to(device))

    @staticmethod
    def joined(trials: Sequence["Trial"]) -> "Trial":
        """The frames of all `trials`, in order."""
        if len(trials) == 1:
            return trials[0]

        def join(parts: Sequence[Any]) -> Any:
            if isinstance(first := parts[0], Tensor):
                shape = torch.broadcast_shapes(*[x.shape[1:] for x in parts])  # some slots move
                return torch.cat([x.expand(-1, *shape) for x in parts])
            if is_dataclass(first):
                columns = [[getattr(part, f.name) for part in parts] for f in fields(first)]
                return type(first)(*map(join, columns))  # type: ignore[misc]
            if isinstance(first, tuple):
                return type(first)(*map(join, zip(*parts, strict=True)))
            return None if first is None else sum(parts)

        if any(trial.h is not trial.frames.h for trial in trials):
            return join(trials)
        whole = join([trial._replace(h=None) for trial in trials])  # type: ignore[arg-type]
        return whole._replace(h=whole.frames.h)  # the channel is held once

    def map(self, function: Callable[[Tensor], Tensor]) -> "Trial":
        """With `function` applied to every tensor. A channel that is known is held once."""
        held = {name: function(x) for name, x in vars(self.frames).items() if x is not None}
        frames = Frames(**held)
        h = frames.h if self.h is self.frames.h else function(self.h)
        message = None if self.message is None else function(self.message)
        reception = self.reception and self.reception.map(function)
        return Trial(frames, h, function(self.noise_var), message, reception, self.seconds)


@dataclass(frozen=True)
class Scenario:
    system: System
    csi: Csi = Csi()
    code: Code | None = None
    symbols_per_channel: int = 1
    draws: str | None = None
    """The kind of GPU that makes the random numbers. None is the CPU, whatever the device."""

    def __post_init__(self) -> None:
        whole_fields(self, symbols_per_channel=1)
        if self.code is not None and not all(hasattr(self.code, x) for x in _CODE):
            raise TypeError(f"code must have {', '.join(_CODE)}, as Ldpc has, got {self.code!r}")
        if self.csi.sounds and (self.csi.taps or 0) > (size := self.system.subcarriers):
            raise ValueError(f"csi.taps is {self.csi.taps}, and {size} tones show at most as many")

    @staticmethod
    def of(
        system: System, csi: Any = None, code: Any = None, symbols_per_channel: int = 1
    ) -> "Scenario":
        """From the arguments of `omod.train` and `omod.evaluate`."""
        if not isinstance(system, System):
            raise TypeError(f"system must be an omod.System, got {system!r}")
        if not isinstance(csi, Csi | Mapping | str | None):
            raise TypeError(f"csi must be one of {', '.join(_READS)}, or a dict, got {csi!r}")
        if not isinstance(csi, Csi):
            options = {"method": csi or "perfect"} if isinstance(csi, str | None) else dict(csi)
            method = choice("csi method", options.get("method", "perfect"), _READS)
            csi = construct(Csi, "csi", _DEFAULTS.get(method, {}) | options)
        return Scenario(system, csi, code, symbols_per_channel)

    def at_level(self, level: float | None) -> "Scenario":
        """With thresholds of this `level`, unless it is None. A seed gives the same frames."""
        return self if level is None else self.with_system(thresholds=level)

    def with_system(self, **changes: Any) -> "Scenario":
        return replace(self, system=replace(self.system, **changes))

    def frame_bytes(self) -> int:
        """Estimated memory to draw and detect one frame."""
        return 2 * self.system.frame_bytes(self.symbols_per_channel + 2 * self.csi.pilots)

    def frames_per_draw(self, most: int) -> int:
        """One to `most`: as many as fit in 64 MiB, or in an eighth of the GPU that draws."""
        room = device_memory(torch.device("cuda")) // 8 if self.draws else 2**26
        return max(1, min(most, room // self.frame_bytes()))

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
        return bits if mask is None else bits[..., mask.cpu(), :]  # a device's mask would wait

    def for_code(self, values: Tensor) -> Tensor:
        """`values`, where the code can work on them."""
        return values if getattr(self.code, "any_device", False) else values.cpu()

    def draw(self, count: int, snr_db: Snr, generator: Generator, device: Any = None) -> Trial:
        """`count` channels with their pilots and data symbols, built and estimated on `device`."""
        device = generator.device if device is None else torch.device(device)
        generator = Seeding().set_state(generator.get_state()) if self.draws else generator
        system, csi, repeats = self.system, self.csi, self.symbols_per_channel
        bits = message = None
        if self.code is not None:
            lead = (count, system.users) if repeats == 1 else (count, repeats, system.users)
            message = random_bits((*lead, self.code.k), generator, device)
            width = system.constellation.bits_per_symbol
            bits = message.new_zeros(*lead, system.subcarriers, width)
            tones = slice(None) if system.data_tones is None else system.data_tones
            coded = self.code.encode(self.for_code(message)).to(bits)
            bits[..., tones, :] = coded.unflatten(-1, (system.used_tones, -1))
        slot: Any = {"symbols_per_channel": None if repeats == 1 else repeats}
        slot |= {"pilots": csi.pilots, "pilot_symbols": csi.pilot_symbols} if csi.sounds else {}
        slot |= {"pilot_comb": csi.pilot_comb or 1, "bits": bits}
        slot |= {} if device == generator.device else {"device": device}  # a subclass may lack it
        frames = system.sample(count, snr_db, generator, **slot)
        if csi.method == "joint":
            return self.received(frames, message)
        if csi.method == "noisy":
            return self._with_error(frames, message, generator)
        if frames.pilot_q is None or frames.pilots is None:
            return Trial(frames, frames.h, frames.noise_var, message)
        options: Any = {"taps": self._taps, "gain": system.channel.gain} | _of_slots(frames)
        options |= {key: getattr(csi, key) for key in ("iterations", "learn_profile")}
        options["method"] = "bayesian" if csi.method == "estimated" else csi.method
        pilots = frames.pilot_q, frames.pilots
        h, _, noise_var = estimate_channel(*pilots, adc_bits=system.adc_bits, **options)
        h = h if repeats == 1 else h[:, None]
        return Trial(frames, h, noise_var.view_as(frames.noise_var), message)

    def _with_error(self, frames: Frames, message: Tensor | None, generator: Generator) -> Trial:
        """h + e, with e independent in every antenna, user and tone, and fixed over a slot."""
        variance = (self.csi.error_var or 0.0) * self.system.channel.gain
        shape = (len(frames.h), *[1] * (frames.h.dim() - 4), *frames.h.shape[-3:])
        h = frames.h + math.sqrt(variance) * complex_normal(shape, generator, frames.h.device)
        added = 0.0 if self.csi.error_known == 0 else self.system.transmit_power * variance
        return Trial(frames, h, frames.noise_var + added, message)

    @property
    def _taps(self) -> int:
        system, taps = self.system, self.csi.taps
        return min(system.channel.taps, system.subcarriers) if taps is None else taps

    def received(self, frames: Frames, message: Tensor | None, prior_llr: Any = None) -> Trial:
        """`frames`, as the whole receiver sees them."""
        system, csi, device = self.system, self.csi, frames.q.device
        prior = csi.prior if isinstance(csi.prior, nn.Module) else None
        if prior is not None and any(x.device != device for x in prior.parameters()):
            prior = copy.deepcopy(prior).to(device)  # the user's own stays where it is
        start = now(device)
        link = {"taps": self._taps, "gain": system.channel.gain, **self.detector_options()}
        receiver = Receiver(**link, prior=prior, pilot_symbols=csi.pilot_symbols).to(device)
        single, given = self.symbols_per_channel == 1, (frames.q, prior_llr)
        q, prior_llr = (x[:, None] if single and x is not None else x for x in given)
        found = receiver(q, frames.pilot_q, frames.pilots, **_of_slots(frames), prior_llr=prior_llr)
        noise_var = found.calibration.noise_var + system.transmit_power * found.error_var[:, None]
        h, own = found.h_by_symbol, Detection(*list(found)[: len(fields(Detection))])
        if single:
            h, noise_var, own = h[:, 0], noise_var[:, 0], own.map(lambda x: x[:, 0])
        return Trial(frames, h, noise_var, message, own, now(device) - start)

    def detect(self, detector: nn.Module, trial: Trial, **options: Any) -> Any:
        """With `csi=joint`, `ep` stands for the receiver itself, and the others get its channel."""
        if trial.reception is not None and "prior_llr" in options:
            trial = self.received(trial.frames, trial.message, options["prior_llr"])
        if trial.reception is not None and type(detector) is EP:
            return trial.reception
        step = {} if self.system.adc_bits == 1 else {"adc_step": trial.frames.adc_step}
        known = {} if trial.frames.thresholds is None else {"thresholds": trial.frames.thresholds}
        inputs = (trial.frames.q, trial.h, trial.noise_var)
        return protocol.call(detector, inputs, step | known | options, trial.frames)


def _of_slots(frames: Frames) -> dict[str, Any]:
    """The levels that a receiver is told."""
    t = frames.thresholds
    levels = {"noise_var": frames.noise_var.flatten(), "adc_step": frames.adc_step.flatten()}
    return levels | {"thresholds": t[:, None] if t is not None and t.ndim == 3 else t}
