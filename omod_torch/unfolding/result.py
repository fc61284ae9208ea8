"""What a detector returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from omod_torch.link import Constellation


@dataclass
class Trace:
    """Per-iteration records `[..., K]`. A stopped frame repeats its objective, with steps of 0."""

    objective: Tensor
    """The negative log-likelihood plus the method's penalty, if it has one."""
    step_size: Tensor
    """‖s_k - s_(k-1)‖."""
    inner_iterations: Tensor
    """Iterations of the M-step's solver; 0 for a closed form."""

    def map(self, function: Callable[[Tensor], Tensor]) -> "Trace":
        return Trace(*(function(getattr(self, f.name)) for f in fields(self)))

    @staticmethod
    def concatenate(parts: Sequence["Trace"]) -> "Trace":
        length = max(part.objective.shape[-1] for part in parts)
        last = [torch.arange(length).clamp_max(part.objective.shape[-1] - 1) for part in parts]
        extra = [(0, length - part.objective.shape[-1]) for part in parts]
        return Trace(
            torch.cat([p.objective[:, at] for p, at in zip(parts, last, strict=True)]),
            torch.cat([pad(p.step_size, e) for p, e in zip(parts, extra, strict=True)]),
            torch.cat([pad(p.inner_iterations, e) for p, e in zip(parts, extra, strict=True)]),
        )


@dataclass
class Detection:
    """A detector's result. On unused tones, every entry is 0."""

    estimate: Tensor
    """`[..., N, W]` complex: the algorithm's own output, before rescaling and slicing."""
    symbols: Tensor
    """`[..., N, W]` complex decisions on the odd-integer grid."""
    bits: Tensor
    """`[..., N, W, log2(qam)]` int8 labels of `symbols`."""
    iterations: Tensor
    """`[...]` outer iterations or layers that each frame used."""
    llr: Tensor | None = None
    """ln P(1)/P(0) in the shape of `bits`, from detectors with soft output."""
    trace: Trace | None = None
    """Present when the call had `trace=True`."""

    @classmethod
    def from_estimate(cls, estimate: Tensor, qam: int, iterations: int = 1) -> Self:
        """Slice `estimate [..., N, W]` to the nearest points: for detectors of your own."""
        constellation = Constellation(qam)
        bits = constellation.to_bits(estimate.detach())
        count = torch.full(estimate.shape[:-2], iterations, device=estimate.device)
        return cls(estimate, constellation.from_bits(bits, estimate.dtype), bits, count)


def map_detection(result: Detection, function: Callable[[Tensor], Tensor]) -> Detection:
    """Apply `function` to every tensor of `result`."""
    tensors = (result.estimate, result.symbols, result.bits, result.iterations)
    estimate, symbols, bits, iterations = (function(x) for x in tensors)
    llr = None if result.llr is None else function(result.llr)
    trace = None if result.trace is None else result.trace.map(function)
    return Detection(estimate, symbols, bits, iterations, llr, trace)


def concatenate(parts: Sequence[Detection]) -> Detection:
    """Join results along their first axis."""
    if len(parts) == 1:
        return parts[0]
    joined: dict[str, Any] = {}
    for name in ("estimate", "symbols", "bits", "iterations", "llr", "trace"):
        values = [getattr(part, name) for part in parts]
        if all(value is not None for value in values):
            joined[name] = Trace.concatenate(values) if name == "trace" else torch.cat(values)
    return Detection(**joined)
