"""The whole receiver: from the signs of a slot, and a pilot or two, to LLRs and the channel."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from omod_torch.guards.arguments import choice, integer, number, tensor
from omod_torch.guards.memory import require_memory
from omod_torch.link import adc
from omod_torch.link.channels import ShortWindowWarning
from omod_torch.link.constellation import alphabet
from omod_torch.link.pilots import places
from omod_torch.link.tones import tone_mask
from omod_torch.ops.portable import valid_codes
from omod_torch.ops.select import BACKENDS, operator_class
from omod_torch.receivers.antennas import average, pooled
from omod_torch.receivers.channel_prior import by_delay
from omod_torch.receivers.estimation import check_pilots
from omod_torch.receivers.joint import Loop, Slot
from omod_torch.receivers.slot_channel import SlotChannel
from omod_torch.receivers.taps import Window
from omod_torch.runtime.problem import Problem
from omod_torch.runtime.result import Detection, register
from omod_torch.unfolding import fit, pairs
from omod_torch.unfolding.decisions import decide_softly, report, with_dc_doubt
from omod_torch.unfolding.detector import full_precision
from omod_torch.unfolding.symbols import NO_PRIORS, bit_priors

_HABITS = fit.Habits(error=0.6, learns_noise=True)
_REVIEW = 6  # the iteration after which the model of the channel is tested
_GUESSED_NOISE = 0.1  # of the signal's power, where none is stated


@dataclass
class Reception(Detection):
    """A `Detection` `[B, T, ...]`, with the channel. Its calibration has `[B, 1, ...]`."""

    h: Tensor | None = None
    """`[B, M, N, W]` complex. Of a channel that moves it is the mean over the data symbols."""
    error_var: Tensor | None = None
    """`[B]` the expected |error|² of an entry of the estimate, on the data tones."""
    h_by_symbol: Tensor | None = None
    """`[B, T, M, N, W]`, or `[B, 1, M, N, W]` where no slot was seen to move."""


register(Reception)


class Receiver(nn.Module):
    """Estimates the channel and the data together; `omod.receiver` explains the arguments."""

    name, soft_output, revision = "receiver", True, 1
    data_tones: Tensor | None

    def __init__(
        self,
        qam: int | str | None = None,
        *,
        taps: int,
        gain: float,
        prior: nn.Module | None = None,
        pilot_symbols: Sequence[int] | None = None,
        moving: bool | None = None,
        tol: float = 0.01,
        max_iterations: int = 30,
        modulation: str | None = None,
        data_tones: Any = None,
        adc_bits: int = 1,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.constellation, self.adc_bits = alphabet(qam, modulation), adc.check_bits(adc_bits)
        self.taps, self.gain = integer("taps", taps), number("gain", gain, 0, above=True)
        self.prior, self.pilot_symbols = prior, pilot_symbols
        if not isinstance(moving, bool | None):
            raise TypeError(f"moving must be True, False or None, got {moving!r}")
        self.moving, self.backend = moving, choice("backend", backend, BACKENDS)
        self.tol, self.max_iterations = (
            number("tol", tol, 0),
            integer("max_iterations", max_iterations, 2),
        )
        mask = None if data_tones is None else tone_mask(data_tones)
        self.register_buffer("data_tones", mask, persistent=False)

    def forward(
        self,
        q: Tensor,
        pilot_q: Tensor,
        pilots: Tensor,
        noise_var: Tensor | float | None = None,
        *,
        adc_step: Tensor | float | None = None,
        prior_llr: Tensor | None = None,
    ) -> Reception:
        """Receive B slots. The result has no gradient.

        Args:
            q: `[B, T, M, W]` complex ADC output of the data symbols, in their order in time.
            pilot_q: `[B, P, M, W]` the same of the pilot symbols.
            pilots: `[B, P, N, W]` complex, what the users sent there.
            noise_var: a float or `[B]`. It is a first guess: `result.calibration` has the estimate.
            adc_step: a float or `[B]`; by default the step for the mean input power.
            prior_llr: `[B, T, N, W, bits]`, from a decoder. Then `llr` is extrinsic.
        """
        q, pilot_q, pilots = tensor("q", q), tensor("pilot_q", pilot_q), tensor("pilots", pilots)
        prior_llr = None if prior_llr is None else tensor("prior_llr", prior_llr)
        tones = self._checked_tones(q, pilot_q, pilots, prior_llr)
        power = pilots.shape[2] * self.constellation.energy * float(tones.float().mean())
        guess = _GUESSED_NOISE * power * self.gain
        noise = _per_slot("noise_var", guess if noise_var is None else noise_var, pilots)
        step = adc.step_for(power * self.gain + noise, self.adc_bits)
        step = (
            step
            if adc_step is None or self.adc_bits == 1
            else _per_slot("adc_step", adc_step, pilots)
        )
        if not step.all():
            raise ValueError("adc_step must be above 0")
        found = []
        with torch.no_grad(), full_precision(q):
            for b in range(len(q)):
                priors = NO_PRIORS
                if prior_llr is not None:
                    given = prior_llr[b].to(noise)
                    priors = bit_priors(
                        torch.cat((given, given.new_zeros(pilots.shape[1], *given.shape[1:])))
                    )
                codes = torch.view_as_real(torch.cat((q[b], pilot_q[b])).to(pilots.dtype))
                own = (noise[b] / (2 * self.gain)).view(1, 1, 1, 1), step[b] / self.gain**0.5
                slot = Slot(
                    codes,
                    pilots[b].resolve_conj(),
                    own[0],
                    own[1],
                    priors,
                    self.constellation,
                    self.adc_bits,
                    tones,
                )
                found.append(self._result(self._converged(slot), stated=noise_var is not None))
        fit.warn(self.name, [causes for _, causes in found])
        longest = max(len(result.h_by_symbol) for result, _ in found)
        for result, _ in found:
            result.h_by_symbol = result.h_by_symbol.expand(longest, -1, -1, -1)
        return Reception.concatenate([result.map(lambda x: x[None]) for result, _ in found])

    def _checked_tones(
        self, q: Tensor, pilot_q: Tensor, pilots: Tensor, prior_llr: Tensor | None
    ) -> Tensor:
        check_pilots(pilot_q, pilots, self.taps)
        (users, size), top = pilots.shape[2:], 2**self.adc_bits - 1
        if (
            not q.is_complex()
            or q.ndim != 4
            or not q.numel()
            or q[:, 0].shape != pilot_q[:, 0].shape
        ):
            raise ValueError(
                f"q must be complex [B, T, M, W], like pilot_q {list(pilot_q.shape)}, and "
                f"not empty; got {q.dtype} {list(q.shape)}"
            )
        if len({x.device for x in (q, pilot_q, pilots)}) > 1:
            raise ValueError("q, pilot_q and pilots must be on one device")
        for name, x in (("q", q), ("pilot_q", pilot_q)):
            if not valid_codes(torch.view_as_real(x.resolve_conj()), top).all():
                raise ValueError(
                    f"{name} must hold the odd codes of a {self.adc_bits}-bit ADC, with no NaN: "
                    "±1±1j for one bit. omod.signs converts raw samples."
                )
        tones = torch.ones(size, dtype=torch.bool) if self.data_tones is None else self.data_tones
        tones = tone_mask(tones, size).to(q.device)
        if pilots[..., ~tones].any():
            raise ValueError("pilots must be 0 outside data_tones, which are DC first")
        if not (sounded := pilots != 0).any(3).any(1).all():
            raise ValueError("Every user must send a pilot in every slot")
        if (samples := int(sounded.any(2).sum((1, 2)).min())) < users * self.taps:
            raise ValueError(
                f"{samples} pilot samples are fewer than {users} users × {self.taps} taps: send "
                "more pilot symbols, or lower taps"
            )
        shape = [*q.shape[:2], users, size, self.constellation.bits_per_symbol]
        if prior_llr is not None and (list(prior_llr.shape) != shape or prior_llr.isnan().any()):
            raise ValueError(
                f"prior_llr must have llr's shape {shape} and no NaN; got {list(prior_llr.shape)}"
            )
        need = (
            8 * (q.shape[1] + pilots.shape[1]) * q[0, 0].numel() * 12
            + 200 * (users * self.taps) ** 2
        )
        require_memory(need, "A slot", "Lower taps, or pass shorter slots.", q.device)
        return tones

    def _converged(self, slot: Slot) -> Loop:
        """Iterate, and start again with motion or with more taps if the leftovers call for it."""
        (pilots, users, size), device = slot.pilots.shape, slot.q.device
        times = torch.tensor(places(pilots, len(slot.q) - pilots, self.pilot_symbols)).to(slot.q)
        centred, times = times - times.mean(), times - times[-pilots:].mean()
        room, delays = (
            int((slot.pilots != 0).any(1).sum()) // users,
            torch.arange(self.taps, device=device),
        )
        moving, operator = bool(self.moving), operator_class(self.backend, size, slot.q)
        while True:
            window = Window(delays, size, slot.pilots.dtype)
            channel = SlotChannel(
                window,
                slot.q.shape[1],
                users,
                times if moving else None,
                slot.tones.to(slot.q),
                self.prior or by_delay,
            )
            loop = Loop(slot, channel, operator)
            self._advance(loop, _REVIEW)
            if not moving and self.moving is None and loop.shows_motion(centred):
                moving = True
            elif len(missed := window.missed(loop.leftovers(1.0))) and len(delays) < room:
                delays = torch.cat((delays, missed[: room - len(delays)]))
            else:
                break
        if len(missed):
            warnings.warn(window.advice(missed), ShortWindowWarning, stacklevel=5)
        self._advance(loop, self.max_iterations)
        return loop

    def _advance(self, loop: Loop, limit: int) -> None:
        while loop.turns < min(limit, self.max_iterations) and (
            loop.change > self.tol or loop.turns < _REVIEW
        ):
            loop.iterate()
            if math.isnan(loop.change):
                raise FloatingPointError("The receiver gave NaN on finite input: try complex128")

    def _result(self, loop: Loop, stated: bool) -> tuple[Any, Tensor]:
        slot, (op, outcome), data, sound = loop.slot, loop.outcome, loop.data, loop.sound
        learned = loop.groups.handed_back(
            loop.faults._replace(noise=average(loop.noise, sound)[..., None])
        )
        sigma = (
            (slot.noise.expand_as(learned.noise) if stated else learned.noise)
            .sqrt()
            .clamp_min(1e-5)
        )
        spread = math.sqrt(op.users * slot.alphabet.energy / 2 * op.used / op.subcarriers)
        problem = Problem(op, sigma, spread, slot.alphabet, slot.priors)
        found = decide_softly(
            problem, loop.symbols.mean, loop.turns, with_dc_doubt(problem, outcome.seen, learned)
        )
        pairs.refine(problem, outcome, loop.care > 0.5, found)
        found.calibration = report(problem, learned)
        causes, most = fit.assess(problem, found, _HABITS)
        # If the pilots do not fit, the data may fit any of the users.
        causes, most = (
            causes[:data].maximum(causes[data:].amax()),
            most[:data].minimum(most[data:].amin()),
        )
        assert found.llr is not None
        mask, most = slot.tones[:, None], most[:, None, None, None].to(sigma)

        h, (scales, error) = loop.channel.h[:data], self._scales(loop)
        h, calibration = h * scales.sqrt().view(-1, 1, 1), found.calibration.map(lambda x: x[:1])
        calibration.offset = (
            torch.view_as_complex(calibration.offset.contiguous()) * scales.sqrt()[0]
        )
        calibration.noise_var = 2 * average(loop.noise * scales, sound).view(1)
        return Reception(
            torch.view_as_complex(found.estimate[:data] * mask),
            torch.view_as_complex(found.symbols[:data] * mask),
            found.bits[:data] * mask,
            found.iterations[:data],
            found.llr[:data].clamp(-most, most) * mask,
            suspect=causes > 0,
            calibration=calibration,
            h=h.mean(0),
            error_var=average(error, sound).view(()),
            h_by_symbol=h,
        ), causes

    def _scales(self, loop: Loop) -> tuple[Tensor, Tensor]:
        """What turns each antenna's power into the units of h, and then its channel's error.

        Signs show each antenna's gain through its SNR, and the gain of all through nothing.
        """
        op, sound, error = loop.op, loop.sound, loop.channel.error[: loop.data].mean((0, 1))
        if self.adc_bits > 1:
            return self.gain * sound, self.gain * sound * error
        found = op.gains[: loop.data].mean((0, 1)).T[None] * (op.subcarriers / op.used) + 1e-6
        level, doubt = pooled((found / loop.noise).log(), loop.noise_error, sound)
        gains = sound * self.gain * level.exp() / average(level.exp(), sound)
        return gains / found, gains * (error / found + doubt / 4)

    def extra_repr(self) -> str:
        return (
            f"{self.constellation}, taps={self.taps}, gain={self.gain:g}, adc_bits={self.adc_bits}"
        )


def _per_slot(name: str, value: Any, pilots: Tensor) -> Tensor:
    values = torch.as_tensor(value).detach()
    if values.is_complex() or values.numel() not in (1, len(pilots)):
        raise ValueError(f"{name} must be a real number, or one for each of {len(pilots)} slots")
    if not (values.isfinite() & (values >= 0)).all():
        raise ValueError(f"{name} must be finite and not below zero")
    return values.to(pilots.device, pilots.dtype.to_real()).flatten().expand(len(pilots))
