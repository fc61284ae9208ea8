"""The frame around every algorithm: input checks, choice of back end, units and batching."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from omod_torch.guards.arguments import choice
from omod_torch.link import adc
from omod_torch.link.constellation import alphabet
from omod_torch.link.tones import tone_mask
from omod_torch.ops.elementwise import fused_by
from omod_torch.ops.fused.operator import FusedOperator
from omod_torch.ops.ofdm import OfdmOperator
from omod_torch.ops.portable import valid_codes
from omod_torch.ops.select import BACKENDS, operator_class
from omod_torch.runtime import replay
from omod_torch.runtime.batch import PIECE_BYTES, Batch, Piece
from omod_torch.runtime.problem import NO_PRIORS, Problem, bit_priors
from omod_torch.runtime.result import Detection
from omod_torch.simd.recording import happens
from omod_torch.steps import fit

SMALLEST_SIGMA = 1e-5
"""Relative to the signal, 100 dB down: q p / σ stays within the range of ψ."""


class _Way(NamedTuple):
    """How the pieces of a call are detected."""

    operator: type[OfdmOperator]
    trace: bool
    tracked: bool
    recorded: bool


class Detector(nn.Module):
    """The base of every detector. A subclass writes `detect`.

    Args:
        qam: 4, 16, 64 or 256.
        modulation: in place of `qam`: `bpsk`, `8psk` or `16psk`.
        data_tones: bool mask `[W]` of the tones in use. `h` is ignored on the others.
        adc_bits: 1 to 4. q holds the odd codes ±1, ±3, ..., ±(2^adc_bits - 1).
        backend: `auto` takes the fused CPU kernels where they apply; or `portable`, or `fused`.
        check_inputs: check values as well as shapes, and warn of suspect frames. Switch it off
            to spare a GPU the wait.
    """

    name = ""
    soft_output = False
    floor = 0.0
    """Added to Φ inside ψ."""
    habits = fit.Habits()
    revision = 1
    """Raised whenever the same inputs and weights come to give other results."""
    recordable = False
    """Set in the class itself, it promises that `detect` depends on nothing but the problem and the
    module's attributes, and changes neither. The fused path then records it once; see `replay.py`.
    """
    compact = False
    """Whether the fused path may hold h in 16 bits a part."""
    stops_alone = False
    """Whether frames on one channel stop one by one."""
    data_tones: Tensor | None

    def __init__(
        self,
        qam: int | str | None = None,
        *,
        modulation: str | None = None,
        data_tones: Any = None,
        adc_bits: int = 1,
        backend: str = "auto",
        check_inputs: bool = True,
    ) -> None:
        super().__init__()
        self.constellation = alphabet(qam, modulation)
        self.qam = self.constellation.qam or self.constellation.name
        self.adc_bits, self.check_inputs = adc.check_bits(adc_bits), check_inputs
        self.backend = choice("backend", backend, BACKENDS)
        mask = None if data_tones is None else tone_mask(data_tones)
        self.register_buffer("data_tones", mask, persistent=False)
        self.used_tones = None if mask is None else int(mask.sum())

    def detect(self, problem: Problem) -> Detection:
        """The algorithm. Complex results are returned as real `[B, N, W, 2]`."""
        raise NotImplementedError

    def forward(
        self,
        q: Tensor,
        h: Tensor,
        noise_var: Tensor | float,
        *,
        adc_step: Tensor | float | None = None,
        prior_llr: Tensor | None = None,
        trace: bool = False,
    ) -> Detection:
        """Detect frames. Leading axes broadcast, and there may be none.

        Args:
            q: `[..., M, W]` complex ADC output in time.
            h: `[..., M, N, W]` complex, `torch.fft.fft(taps, W)`.
            noise_var: variance of the complex noise, a float or `[...]`.
            adc_step: the step of an ADC of 2 bits or more, a float or `[...]`. By default the
                one that `System` would set for this `h` and `noise_var`.
            prior_llr: what is known of the bits beforehand, in the shape of `llr`. Then `llr` is
                extrinsic, and `bits` uses both. Only for detectors with soft output.
            trace: also return the per-iteration records of an iterative detector.
        """
        return self._run(Batch(q, h, noise_var, adc_step, None, prior_llr), trace)

    def _run(self, batch: Batch, trace: bool) -> Detection:
        size = batch.h.shape[-1]
        if self.data_tones is not None and len(self.data_tones) != size:
            raise ValueError(f"data_tones has {len(self.data_tones)} entries, and h has W = {size}")
        if batch.prior_llr is not None:
            self._check_prior(batch)
        if batch.channels * batch.repeats == 0:
            return self._empty(batch.h).map(batch.restore)
        inputs = (batch.q, batch.noise_var) if batch.q.requires_grad else (batch.noise_var,)
        operator = operator_class(self.backend, size, batch.h, *inputs)
        checking = self.checks(batch.h)
        tracked = self._tracked(batch)
        recorded = operator is FusedOperator and self.can_be_recorded()
        how = _Way(operator, trace, tracked, recorded and not (tracked and self.training))
        with full_precision(batch.h):
            found = [
                self._piece(batch, batch.piece(*bounds), how)
                for bounds in batch.pieces(recorded and not (trace or tracked))
            ]
        result = found[0][0] if len(found) == 1 else Detection.concatenate([x for x, _ in found])
        if trace and result.trace is None:
            raise ValueError(f"{self.name} does not iterate, so it has no trace")
        if checking and not self.training:
            fit.warn(self.name, [causes for _, causes in found])
        result.estimate, result.symbols = _as_complex(result.estimate), _as_complex(result.symbols)
        if result.calibration is not None:
            result.calibration.offset = _as_complex(result.calibration.offset)
        if result.trace is not None and result.trace.iterates is not None:
            result.trace.iterates = _as_complex(result.trace.iterates)
        return result if len(batch.lead) == 1 else result.map(batch.restore)

    def can_be_recorded(self) -> bool:
        return vars(type(self)).get("recordable", False)

    def _tracked(self, batch: Batch) -> bool:
        others = [x for x in (batch.prior_llr, batch.adc_step) if x is not None]
        return torch.is_grad_enabled() and (_learns(self) or any(x.requires_grad for x in others))

    def _piece(self, batch: Batch, piece: Piece, how: _Way) -> replay.Answer:
        def solve(piece: Piece, trace: bool = False) -> replay.Answer:
            return self._checked_answer(batch, self.pose(piece, how.operator, trace))

        if not how.recorded:
            return solve(piece, how.trace)
        if not (how.trace or how.tracked):
            return self._replayed(solve, piece)
        answer = solve(piece, how.trace)
        with torch.no_grad():
            values = self._replayed(solve, piece)
        return replay.with_values(answer, values)

    def _replayed(self, solve: Callable[[Piece], replay.Answer], piece: Piece) -> replay.Answer:
        """`solve` from a recording, and in Python for the channels that that gives up."""
        channels, repeats = piece.q.shape[:2]
        if self.stops_alone and repeats > 1:
            parts = [self._replayed(solve, piece.symbol(t)) for t in range(repeats)]
            order = torch.arange(channels * repeats, device="cpu").view(repeats, -1).T.flatten()
            return _joined(parts, order)
        now = replay.state(self)
        played = None if now is None else replay.play(self, now, solve, piece)
        if played is not None and not any(played[1].tolist()):
            return played[0]
        left = torch.ones(channels, dtype=torch.bool, device="cpu") if played is None else played[1]
        groups = left.nonzero()[:, 0].split(max(1, PIECE_BYTES // piece.h[0].nbytes))
        parts = [solve(piece.channels(group)) for group in groups]
        if played is None:
            return _joined(parts)
        if replay.state(self) != now:  # they were given up for a warning, which comes only once
            return self._replayed(solve, piece)
        left = left.repeat_interleave(repeats)
        order = torch.where(
            left, len(left) - 1 + left.cumsum(0), torch.arange(len(left), device="cpu")
        )
        return _joined([played[0], *parts], order)

    def _checked_answer(self, batch: Batch, problem: Problem) -> replay.Answer:
        checking = self.checks(batch.h)
        if checking and happens(_doubtful(problem)):
            self._explain(batch, problem)
        result, causes = self.solve(problem)
        if checking and happens(~(result.estimate.detach().sum().abs() < math.inf)):
            raise FloatingPointError(
                f"{self.name} gave NaN or Inf on finite input. If it has weights, check that "
                "they are finite; otherwise try complex128."
            )
        return result, causes

    def checks(self, x: Tensor) -> bool:
        """Whether values are to be checked, and can be: traced and meta tensors have none."""
        return (
            self.check_inputs
            and not torch.compiler.is_compiling()
            and not x.is_meta
            and not torch._C._are_functorch_transforms_active()
        )

    def pose(
        self, piece: Piece, operator: Callable[..., OfdmOperator], trace: bool = False
    ) -> Problem:
        """Prepare the channels of `piece`, and put everything in their units."""
        q, h, noise_var, step, known, prior_llr = piece
        users, size = h.shape[2:4]
        used = self.used_tones or size
        tones = None if self.data_tones is None else self.data_tones.to(h.device)
        op = operator(q, h, used, self.adc_bits, self.floor, tones, self.compact)
        power = users * self.constellation.energy * used / size
        noise_var = op.for_frames(noise_var[:, None, None, None])
        if step is not None and self.adc_bits > 1:
            op.step = op.for_frames(step[:, None, None, None]) / op.unit
        elif self.adc_bits > 1:
            op.step = (
                adc.step_for(op.power * power + noise_var, self.adc_bits).clamp_min(1e-30) / op.unit
            )
        spread, priors = math.sqrt(power / 2), NO_PRIORS
        sigma = ((noise_var / 2).sqrt() / op.unit).clamp_min(SMALLEST_SIGMA * spread)
        if prior_llr is not None:
            priors = bit_priors(prior_llr.flatten(0, 1))
        known = None if known is None else known.flatten(0, 1)
        return Problem(op, sigma, spread, self.constellation, priors, trace, known)

    def solve(self, problem: Problem) -> tuple[Detection, Tensor]:
        """`detect`, judged and with the unused tones cleared; and why each frame is suspect."""
        with fused_by(problem.op):
            result = self.on_data_tones(self.detect(problem))
        verdict = fit.assess(problem, result, self.habits)
        if not self.habits.learns_noise:  # what it assumed of the hardware served only that test
            result.calibration = None
        result.suspect = verdict.cause > 0
        if result.llr is not None and not self.training:
            most = verdict.most_llr[:, None, None, None].to(result.llr.dtype)
            result.llr = result.llr.clamp(-most, most)
        return result, verdict.cause

    def on_data_tones(self, result: Detection) -> Detection:
        if self.data_tones is not None:
            mask = self.data_tones.to(result.bits.device)[:, None]
            result.estimate, result.symbols = result.estimate * mask, result.symbols * mask
            result.bits = result.bits * mask
            result.llr = None if result.llr is None else result.llr * mask
        return result

    def _check_prior(self, batch: Batch) -> None:
        if not self.soft_output:
            raise ValueError(f"{self.name} has no soft output, so it takes no prior_llr: use 'ep'")
        assert batch.prior_llr is not None
        shape = (*batch.lead, *batch.h.shape[-2:], self.constellation.bits_per_symbol)
        given = batch.prior_llr.shape
        fits = all(a in (1, b) for a, b in zip(given[::-1], shape[::-1], strict=False))
        if not fits or len(given) > len(shape) or tuple(given[-3:]) != shape[-3:]:
            raise ValueError(
                f"prior_llr must have the shape of llr, {list(shape)}, got {list(given)}"
            )
        if self.checks(batch.h) and batch.prior_llr.isnan().any():
            raise ValueError("prior_llr holds NaN")

    def _explain(self, batch: Batch, problem: Problem) -> None:
        """Find out, slowly, why the quick check failed. A channel of zeros is no fault."""
        if not (_out_of_range(problem) or problem.op.wrong_codes() or problem.op.underflows()):
            return
        h = batch.h if self.data_tones is None else batch.h[..., self.data_tones.to(batch.h.device)]
        q, top = torch.view_as_real(batch.q.resolve_conj()), 2**self.adc_bits - 1
        codes = "±1±1j" if top == 1 else f"odd codes from -{top} to {top} in each part"
        problems = [
            ("h", h, ~h.isfinite(), "holds NaN or Inf"),
            ("q", batch.q, ~batch.q.isfinite(), "holds NaN or Inf"),
            ("noise_var", batch.noise_var, ~batch.noise_var.isfinite(), "holds NaN or Inf"),
            ("noise_var", batch.noise_var, batch.noise_var < 0, "must not be below zero"),
            (
                "q",
                batch.q,
                ~valid_codes(q, top).all(-1),
                f"must hold {codes} (adc_bits={self.adc_bits}); omod.signs converts raw samples",
            ),
        ]
        if (step := batch.adc_step) is not None:
            problems.append(
                ("adc_step", step, ~(step.isfinite() & (step > 0)), "must be finite and above 0")
            )
        for name, values, wrong, cause in problems:
            if wrong.any():
                index = wrong.nonzero()[0].tolist()
                place = f"{name}{index}" if index else name
                raise ValueError(f"{name} {cause}: {place} is {values[tuple(index)].item()}")
        raise ValueError(
            f"The scale of h or noise_var is beyond what {h.dtype} can square. Scale h by some c "
            "and noise_var by c², or pass complex128."
        )

    def _empty(self, h: Tensor) -> Detection:
        symbols = h.new_zeros(0, *h.shape[-2:])
        result = Detection.from_estimate(symbols, self.qam)
        result.llr = result.bits.to(h.dtype.to_real()) if self.soft_output else None
        result.suspect = result.iterations.bool()
        return result

    def extra_repr(self) -> str:
        return f"qam={self.qam}, adc_bits={self.adc_bits}"


def _learns(module: Any) -> bool:
    """Whether any parameter wants a gradient. `parameters()` is slow beside a small detection."""
    own = [x is not None and x.requires_grad for x in module._parameters.values()]
    return any(own) or any([_learns(x) for x in module._modules.values() if x is not None])  # noqa: C419


def _out_of_range(problem: Problem) -> Tensor:
    scales = torch.cat((problem.sigma, problem.op.unit, problem.op.step)).detach()
    return (~((scales > 0) & (scales < math.inf))).any()


def _doubtful(problem: Problem) -> Tensor:
    return _out_of_range(problem) | problem.op.wrong_codes() | problem.op.faint().any()


def _joined(parts: list[replay.Answer], order: Tensor | None = None) -> replay.Answer:
    """The frames of `parts`, in the `order` given."""
    result, causes = Detection.concatenate([x for x, _ in parts]), torch.cat([x for _, x in parts])
    return (result, causes) if order is None else (result.map(lambda x: x[order]), causes[order])


def _as_complex(x: Tensor) -> Tensor:
    return torch.view_as_complex(x.contiguous())


def full_precision(x: Tensor) -> AbstractContextManager[Any]:
    """Switches autocast off: half precision cannot hold a Gram matrix."""
    kind = x.device.type
    if kind != "meta" and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()
