"""The frame around every algorithm: input checks, choice of back end, units and batching."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor, nn

from omod_torch.guards.arguments import choice
from omod_torch.link import Constellation, adc
from omod_torch.link.tones import tone_mask
from omod_torch.ops.ofdm import OfdmOperator
from omod_torch.ops.portable import valid_codes
from omod_torch.ops.select import BACKENDS, operator_class
from omod_torch.unfolding.batch import Batch, Piece
from omod_torch.unfolding.result import Detection, concatenate, map_detection

SMALLEST_SIGMA = 1e-5
"""Relative to the signal, 100 dB down: q p / σ stays within the range of ψ."""


class Problem(NamedTuple):
    """B frames as an algorithm sees them, with the channel at unit gain."""

    op: OfdmOperator
    sigma: Tensor
    """`[B, 1, 1, 1]` the noise's standard deviation per real dimension."""
    spread: float
    """The signal's, at one antenna."""
    trace: bool = False
    known: Tensor | None = None

    def frames(self, keep: Tensor) -> "Problem":
        return self._replace(op=self.op[keep], sigma=self.sigma[keep])


class Detector(nn.Module):
    """The base of the built-in detectors.

    Args:
        qam: 4, 16, 64 or 256.
        data_tones: bool mask `[W]` of the tones in use. `h` is ignored on the others.
        adc_bits: 1 to 4. q holds the odd codes ±1, ±3, ..., ±(2^adc_bits - 1).
        backend: `auto` takes the fused CPU kernels where they apply; or `portable`, or `fused`.
        check_inputs: check values as well as shapes. Switch it off to spare a GPU the wait.
    """

    name = ""
    soft_output = False
    floor = 0.0
    """Added to Φ inside ψ."""
    data_tones: Tensor | None

    def __init__(
        self,
        qam: int,
        *,
        data_tones: Any = None,
        adc_bits: int = 1,
        backend: str = "auto",
        check_inputs: bool = True,
    ) -> None:
        super().__init__()
        self.qam, self.constellation = qam, Constellation(qam)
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
        trace: bool = False,
    ) -> Detection:
        """Detect frames. Leading axes broadcast, and there may be none.

        Args:
            q: `[..., M, W]` complex ADC output in time.
            h: `[..., M, N, W]` complex, `torch.fft.fft(taps, W)`.
            noise_var: variance of the complex noise, a float or `[...]`.
            adc_step: the step of an ADC of 2 bits or more, a float or `[...]`. By default the
                one that `System` would set for this `h` and `noise_var`.
            trace: also return the per-iteration records of an iterative detector.
        """
        return self._run(Batch(q, h, noise_var, adc_step, None), trace)

    def _run(self, batch: Batch, trace: bool) -> Detection:
        size = batch.h.shape[-1]
        if self.data_tones is not None and len(self.data_tones) != size:
            raise ValueError(f"data_tones has {len(self.data_tones)} entries, and h has W = {size}")
        if batch.channels * batch.repeats == 0:
            return map_detection(self._empty(batch.h), batch.restore)
        inputs = (batch.q, batch.noise_var) if batch.q.requires_grad else (batch.noise_var,)
        operator = operator_class(self.backend, size, batch.h, *inputs)
        parts = []
        for bounds in batch.pieces():
            problem = self.pose(batch.piece(*bounds), operator, trace)
            checking = self.checks(batch.h)
            if checking and not self._is_valid(problem):
                self._explain(batch)
            parts.append(self.solve(problem))
            if checking and not math.isfinite(parts[-1].estimate.detach().sum()):
                raise FloatingPointError(
                    f"{self.name} gave NaN or Inf on finite input. If it has weights, check that "
                    "they are finite; otherwise try complex128."
                )
        result = concatenate(parts)
        if trace and result.trace is None:
            raise ValueError(f"{self.name} does not iterate, so it has no trace")
        result.estimate = torch.view_as_complex(result.estimate.contiguous())
        result.symbols = torch.view_as_complex(result.symbols.contiguous())
        return map_detection(result, batch.restore)

    def checks(self, x: Tensor) -> bool:
        """Whether values are to be checked, and can be: traced and meta tensors have none."""
        return self.check_inputs and not torch.compiler.is_compiling() and not x.is_meta

    def pose(
        self, piece: Piece, operator: Callable[..., OfdmOperator], trace: bool = False
    ) -> Problem:
        """Prepare the channels of `piece`, and put everything in their units."""
        q, h, noise_var, step, known = piece
        users, size = h.shape[2:4]
        if self.data_tones is not None:
            h = torch.where(self.data_tones.to(h.device)[:, None].repeat(1, 2), h, 0.0)
        used = self.used_tones or size
        op = operator(q, h, used, self.adc_bits, self.floor)
        power = users * self.constellation.energy * used / size
        noise_var = op.gram.for_frames(noise_var[:, None, None, None])
        if step is not None and self.adc_bits > 1:
            op.step = op.gram.for_frames(step[:, None, None, None]) / op.unit
        elif self.adc_bits > 1:
            op.step = (
                adc.step_for(op.power * power + noise_var, self.adc_bits).clamp_min(1e-30) / op.unit
            )
        spread = math.sqrt(power / 2)
        sigma = ((noise_var / 2).sqrt() / op.unit).clamp_min(SMALLEST_SIGMA * spread)
        return Problem(op, sigma, spread, trace, None if known is None else known.flatten(0, 1))

    def solve(self, problem: Problem) -> Detection:
        """`detect`, with the unused tones cleared."""
        result = self.detect(problem)
        if self.data_tones is not None:
            mask = self.data_tones.to(result.bits.device)[:, None]
            result.estimate, result.symbols = result.estimate * mask, result.symbols * mask
            result.bits = result.bits * mask
            result.llr = None if result.llr is None else result.llr * mask
        return result

    def _is_valid(self, problem: Problem) -> bool:
        op = problem.op
        logs = problem.sigma.detach().log() + op.unit.detach().log() + op.step.detach().log()
        return math.isfinite(logs.sum()) and op.codes_are_valid() and not op.underflows()

    def _explain(self, batch: Batch) -> NoReturn:
        """Find out, slowly, why the quick check failed."""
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
        return result

    def extra_repr(self) -> str:
        return f"qam={self.qam}, adc_bits={self.adc_bits}"
