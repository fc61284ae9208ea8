"""What a detector returns."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from omod_torch.guards import integer, tensor
from omod_torch.link import alphabet
from omod_torch.ops import as_pairs


class _Result:
    """Tensors with the frames along their leading axes. `nn.DataParallel` can join these."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __iter__(self) -> Iterator[Any]:
        return iter([getattr(self, name) for name in self.__dataclass_fields__])

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """The same result, with `function` applied to every tensor."""

        def mapped(x: Any) -> Any:
            return x.map(function) if isinstance(x, _Result) else function(x)

        return type(self)(*[x if x is None else mapped(x) for x in self])

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join results along their first axis."""

        def joined(values: tuple[Any, ...]) -> Any:
            join = torch.cat if isinstance(values[0], Tensor | None) else values[0].concatenate
            return None if any(value is None for value in values) else join(values)

        return cls(*[joined(values) for values in zip(*parts, strict=True)])


@dataclass
class Trace(_Result):
    """Per-iteration records `[..., K]`. A stopped frame repeats its objective, with steps of 0.

    Examples:
        >>> import torch, omod_torch as omod
        >>> frames = omod.System(16, 2, 16, 16).sample(3, 0.0, torch.Generator().manual_seed(0))
        >>> em = omod.detector("gmap_em", 16, max_iterations=4, backend="portable")
        >>> em(frames.q, frames.h, frames.noise_var, trace=True).trace.objective.shape
        torch.Size([3, 4])
    """

    objective: Tensor
    """The negative log-likelihood plus the method's penalty, if it has one."""
    step_size: Tensor
    """‖s_k - s_(k-1)‖."""
    inner_iterations: Tensor
    """Iterations of the M-step's solver; 0 for a closed form."""
    iterates: Tensor | None = None
    """`[..., K, N, W]` complex: each layer's estimate, from a network."""
    llr: Tensor | None = None
    """`[..., K, N, W, bits]` each layer's LLRs, from a network."""
    observed: Tensor | None = None
    """`[..., N, W]` complex: what a network's last slicer was given."""

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        if len({part.objective.shape[-1] for part in parts}) == 1:
            return super().concatenate(parts)
        length = max(part.objective.shape[-1] for part in parts)
        last = [torch.arange(length).clamp_max(part.objective.shape[-1] - 1) for part in parts]
        extra = [(0, length - part.objective.shape[-1]) for part in parts]
        return cls(
            torch.cat([p.objective[:, at] for p, at in zip(parts, last, strict=True)]),
            torch.cat([pad(p.step_size, e) for p, e in zip(parts, extra, strict=True)]),
            torch.cat([pad(p.inner_iterations, e) for p, e in zip(parts, extra, strict=True)]),
        )


class Recorder:
    """Builds a `Trace`."""

    def __init__(self, start: Tensor, keep_iterates: bool = False) -> None:
        start = as_pairs(start)
        self.state, self.objective = start.detach(), start.new_zeros(len(start))
        self.rows: list[tuple[Tensor, Tensor, Tensor]] = []
        self.iterates: list[Tensor] | None = [] if keep_iterates else None

    def add(
        self, index: Tensor | slice, s: Tensor, objective: Tensor, inner: Tensor | int = 0
    ) -> None:
        """Record the iterate `s` of the frames in `index`."""
        previous = self.state
        self.state = self.state.clone()
        self.objective = self.objective.clone()
        self.state[index], self.objective[index] = as_pairs(s).detach(), objective.detach()
        counts = torch.zeros_like(self.objective, dtype=torch.int64)
        counts[index] = inner
        self.rows.append((self.objective, (self.state - previous).flatten(1).norm(dim=1), counts))
        if self.iterates is not None:
            self.iterates.append(as_pairs(s) if isinstance(index, slice) else self.state)

    def trace(self) -> Trace:
        return Trace(*(torch.stack(column, dim=-1) for column in zip(*self.rows, strict=True)))


def register(kind: Any) -> None:
    """Let torch take `kind` apart, and rebuild it as `nn.DataParallel` does: from a `map`."""
    plain = kind.__init__

    @functools.wraps(plain)
    def __init__(self: Any, *values: Any, **named: Any) -> None:
        given = values[0] if len(values) == 1 and type(values[0]) is map else values
        plain(self, *given, **named)

    kind.__init__ = __init__
    torch.export.register_dataclass(kind, serialized_type_name=f"omod_torch.{kind.__name__}")


@dataclass
class Calibration(_Result):
    """What a detector learned of the hardware. Symbols that share a channel share it.

    Examples:
        >>> import torch, omod_torch as omod
        >>> system = omod.System(32, 2, 64, 16, impairments=omod.Impairments(inverted=1))
        >>> frames = system.sample(1, 0.0, torch.Generator().manual_seed(0))
        >>> ep = omod.detector("ep", 16, backend="portable")
        >>> found = ep(frames.q, frames.h, frames.noise_var).calibration
        >>> torch.equal(found.flip_rate > 0.5, frames.flip_rate > 0.5)
        True
    """

    flip_rate: Tensor
    """`[..., M]` each antenna's share of wrong signs: 0.5 if it is stuck, 1 if inverted."""
    offset: Tensor
    """`[..., M]` complex: what the comparators add, in the units of `h s`."""
    noise_var: Tensor
    """`[...]` the variance of the complex noise, as the frame shows it."""


@dataclass
class Detection(_Result):
    """A detector's result. On unused tones, every entry is 0.

    Examples:
        >>> import torch, omod_torch as omod
        >>> result = omod.Detection.from_estimate(torch.tensor([[2.7 - 0.8j]]), qam=16)
        >>> result.symbols, result.bits.tolist()
        (tensor([[3.-1.j]]), [[[0, 1, 1, 0]]])
    """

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
    suspect: Tensor | None = None
    """`[...]` bool: this answer fits the signs far worse than it should, or what was learned is
    implausible. The LLRs of such a frame are shrunk."""
    calibration: Calibration | None = None
    """From the detectors that learn the hardware's faults."""

    @classmethod
    def from_estimate(cls, estimate: Tensor, qam: int | str, iterations: int = 1) -> Self:
        """Slice `estimate [..., N, W]` to the nearest points: for detectors of your own."""
        constellation, estimate = alphabet(qam), tensor("estimate", estimate)
        bits = constellation.to_bits(estimate.detach())
        iterations = integer("iterations", iterations, 0)
        count = torch.full(estimate.shape[:-2], iterations, device=estimate.device)
        return cls(estimate, constellation.from_bits(bits, estimate.dtype), bits, count)


for _kind in (Trace, Calibration, Detection):
    register(_kind)
