"""Checks of a call's values, and the explanation when one fails."""

import math
from typing import Protocol

import torch
from torch import Tensor

from omod_torch.ops.portable import valid_codes
from omod_torch.runtime.batch import Batch
from omod_torch.runtime.problem import Problem
from omod_torch.runtime.result import Detection


class Checked(Protocol):
    """What the checks ask of a detector."""

    name: str
    soft_output: bool
    takes_thresholds: bool
    adc_bits: int
    data_tones: Tensor | None

    def checks(self, x: Tensor) -> bool: ...


def has_values(x: Tensor) -> bool:
    """Traced and meta tensors have none."""
    return not (
        torch.compiler.is_compiling() or x.is_meta or torch._C._are_functorch_transforms_active()
    )


def check_call(detector: Checked, batch: Batch, bits_per_symbol: int) -> None:
    """Whether the call's tones, thresholds and prior suit the detector."""
    if batch.thresholds is not None and not detector.takes_thresholds:
        raise ValueError(f"{type(detector).__name__} cannot use thresholds: use 'ep'")
    size, tones = batch.h.shape[-1], detector.data_tones
    if tones is not None and len(tones) != size:
        raise ValueError(f"data_tones has {len(tones)} entries, and h has W = {size}")
    if batch.prior_llr is None:
        return
    if not detector.soft_output:
        raise ValueError(f"{detector.name} has no soft output, so it takes no prior_llr: use 'ep'")
    shape, given = (*batch.lead, *batch.h.shape[-2:], bits_per_symbol), batch.prior_llr.shape
    fits = all(a in (1, b) for a, b in zip(given[::-1], shape[::-1], strict=False))
    if not fits or len(given) > len(shape) or tuple(given[-3:]) != shape[-3:]:
        raise ValueError(f"prior_llr must have the shape of llr, {list(shape)}, got {list(given)}")
    if detector.checks(batch.h) and batch.prior_llr.isnan().any():
        raise ValueError("prior_llr holds NaN")


def is_doubtful(problem: Problem) -> Tensor:
    """A quick test of what preparing the channels has shown."""
    return _out_of_range(problem) | problem.op.wrong_codes() | problem.op.faint().any()


def check_problem(detector: Checked, batch: Batch, problem: Problem) -> None:
    """For a problem that `is_doubtful`. A channel of zeros is no fault."""
    if _out_of_range(problem) or problem.op.wrong_codes() or problem.op.underflows():
        raise ValueError(_explanation(detector, batch))


def is_finite(result: Detection) -> Tensor:
    return result.estimate.detach().sum().abs() < math.inf


def not_finite(detector: Checked) -> FloatingPointError:
    return FloatingPointError(
        f"{detector.name} gave NaN or Inf on finite input. If it has weights, check that "
        "they are finite; otherwise try complex128."
    )


def _out_of_range(problem: Problem) -> Tensor:
    scales = torch.cat((problem.sigma, problem.op.unit, problem.op.step)).detach()
    total, t = scales.log().sum(), problem.op.thresholds_in_time
    return ~((total if t is None else total + t.detach().sum()).abs() < math.inf)


def _explanation(detector: Checked, batch: Batch) -> str:
    """Find out, slowly, why the quick test failed."""
    tones, bits, noise_var = detector.data_tones, detector.adc_bits, batch.noise_var
    h = batch.h if tones is None else batch.h[..., tones.to(batch.h.device)]
    q, top = torch.view_as_real(batch.q.resolve_conj()), 2**bits - 1
    codes = "±1±1j" if top == 1 else f"odd integers from -{top} to {top} in each part"
    no_code = f"must hold {codes} (adc_bits={bits}); omod.signs converts raw samples"
    faults = [
        ("h", h, ~h.isfinite(), "holds NaN or Inf"),
        ("q", batch.q, ~batch.q.isfinite(), "holds NaN or Inf"),
        ("noise_var", noise_var, ~noise_var.isfinite(), "holds NaN or Inf"),
        ("noise_var", noise_var, noise_var < 0, "must not be below zero"),
        ("q", batch.q, ~valid_codes(q, top).all(-1), no_code),
    ]
    if (step := batch.adc_step) is not None:
        wrong = ~(step.isfinite() & (step > 0))
        faults.append(("adc_step", step, wrong, "must be finite and above 0"))
    if (t := batch.thresholds) is not None:
        faults.append(("thresholds", t, ~t.isfinite(), "holds NaN or Inf"))
    for name, values, wrong, cause in faults:
        if wrong.any():
            index = wrong.nonzero()[0].tolist()
            place = f"{name}{index}" if index else name
            return f"{name} {cause}: {place} is {values[tuple(index)].item()}"
    return (
        f"The scale of h or noise_var is beyond what {h.dtype} can square. Scale h by some c "
        "and noise_var by c², or pass complex128."
    )
