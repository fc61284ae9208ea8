"""The whole receiver: from the signs of a slot, and a pilot or two, to LLRs and the channel."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from omod_torch.guards.arguments import choice, integer, number, tensor
from omod_torch.link import adc
from omod_torch.link.channels import ShortWindowWarning
from omod_torch.link.constellation import alphabet
from omod_torch.link.pilots import places
from omod_torch.link.tones import tone_mask
from omod_torch.ops.select import BACKENDS, operator_class
from omod_torch.receivers.channel_prior import by_delay
from omod_torch.receivers.flat import from_pilots, is_misled
from omod_torch.receivers.inputs import checked_tones, per_slot
from omod_torch.receivers.joint import Loop, Slot
from omod_torch.receivers.motion import shows_motion
from omod_torch.receivers.reception import Reception, no_reception, reception
from omod_torch.receivers.slot_channel import SlotChannel
from omod_torch.receivers.taps import Window
from omod_torch.runtime import mismatch
from omod_torch.runtime.pieces import full_precision
from omod_torch.runtime.problem import NO_PRIORS, bit_priors

# Iterations, before which the residual tests no model (`test_receiver_constants`).
_REVIEW = 5
_MOVES = (
    "The channel moves within the slot, by Doppler or a frequency offset, and the receiver was "
    "told moving=False. Leave `moving` out, so that it follows."
)
# Of the signal's power, where none is stated: an SNR of 10 dB (`test_receiver_constants`).
_GUESSED_NOISE = 0.1


class Receiver(nn.Module):
    """Estimates the channel and the data together; `omod.receiver` explains the arguments."""

    name, soft_output, revision = "receiver", True, 2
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
        tones = checked_tones(self, q, pilot_q, pilots, prior_llr)
        power = pilots.shape[2] * self.constellation.energy * float(tones.float().mean())
        guess = _GUESSED_NOISE * power * self.gain
        noise = per_slot("noise_var", guess if noise_var is None else noise_var, pilots)
        step = adc.step_for(power * self.gain + noise, self.adc_bits)
        step = (
            step
            if adc_step is None or self.adc_bits == 1
            else per_slot("adc_step", adc_step, pilots)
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
                found.append(self._received(slot, stated=noise_var is not None))
        mismatch.warn(self.name, [causes for _, causes in found])
        longest = max(len(result.h_by_symbol) for result, _ in found)
        for result, _ in found:
            result.h_by_symbol = result.h_by_symbol.expand(longest, -1, -1, -1)
        return Reception.concatenate([result.map(lambda x: x[None]) for result, _ in found])

    def _received(self, slot: Slot, stated: bool) -> tuple[Any, Tensor]:
        """A slot that fails is marked, and does not cost the others their answers."""
        try:
            loop = self._reviewed(slot)
            if is_misled(loop):
                return from_pilots(loop, self.gain, self.backend)
            self._advance(loop, self.max_iterations)
        except (FloatingPointError, torch.linalg.LinAlgError):
            return no_reception(slot, self.gain)
        return reception(loop, self.gain, stated)

    def _reviewed(self, slot: Slot) -> Loop:
        """Iterate, and start again with motion or with more taps if the residual calls for it."""
        (pilots, users, size), device = slot.pilots.shape, slot.q.device
        times = torch.tensor(places(pilots, len(slot.q) - pilots, self.pilot_symbols)).to(slot.q)
        room = int((slot.pilots != 0).any(1).sum()) // users
        delays, moving = torch.arange(self.taps, device=device), bool(self.moving)
        while True:
            window = Window(delays, size, slot.pilots.dtype)
            channel = SlotChannel(
                window,
                slot.q.shape[1],
                slot.pilots,
                times - times[-pilots:].mean() if moving else None,
                slot.tones.to(slot.q),
                self.prior or by_delay,
            )
            loop = Loop(slot, channel, operator_class(self.backend, size, slot.q))
            self._advance(loop, _REVIEW)
            unfollowed = not moving and shows_motion(loop.model, times - times.mean())
            if unfollowed and self.moving is None:
                moving = True
            elif len(missed := window.missed(loop.model.residual(1.0))) and len(delays) < room:
                delays = torch.cat((delays, missed[: room - len(delays)]))
            else:
                break
        if len(missed):
            warnings.warn(window.advice(missed), ShortWindowWarning, stacklevel=6)
        if unfollowed:
            warnings.warn(_MOVES, mismatch.MismatchWarning, stacklevel=6)
        return loop

    def _advance(self, loop: Loop, limit: int) -> None:
        if not loop.learner.working.any():
            raise FloatingPointError("No antenna works")
        while loop.iterations < min(limit, self.max_iterations) and (
            loop.change > self.tol or loop.iterations < _REVIEW
        ):
            loop.iterate()
            if math.isnan(loop.change):
                raise FloatingPointError("The symbols' estimate is not finite")

    def extra_repr(self) -> str:
        return (
            f"{self.constellation}, taps={self.taps}, gain={self.gain:g}, adc_bits={self.adc_bits}"
        )
