"""The MIMO-OFDM operator on kernels, in float32: differentiable in all but q and h."""

import functools
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from omod_torch.ops import steps
from omod_torch.ops.compiled import gradients
from omod_torch.ops.compiled.gradients import Values
from omod_torch.ops.compiled.matrices import CompiledMatrices
from omod_torch.ops.ofdm import OfdmOperator
from omod_torch.ops.operator import Samples, Spent
from omod_torch.ops.portable import PortableOperator
from omod_torch.ops.steps import Step, Structure, flatten, unflatten
from omod_torch.simd.expression import Expression, Tracer, derivative, trace
from omod_torch.simd.taping import Target


def is_samples(value: Any) -> bool:
    """A back end holds time samples with five axes, which tells them from other values."""
    return isinstance(value, Tensor) and value.ndim == 5


class CompiledOperator(OfdmOperator):
    """A back end writes the abstract methods, which launch kernels and know of no gradient."""

    matrices: type[CompiledMatrices]
    q: Tensor
    invalid: Tensor
    """Counts of the entries of q that are no code of the ADC."""
    _response: Callable[[int | None], Tensor]
    _kept: Tensor | None = None
    """Each frame's number among those that the operator was made with, if some were dropped."""
    _first_repeats: int

    @staticmethod
    @abstractmethod
    def target(q: Tensor) -> Target:
        """What plays a tape on channels with the ADC outputs `q [C, T, M, W, 2]`."""

    @staticmethod
    @abstractmethod
    def run_map(expression: Expression, values: Sequence[Any]) -> list[Tensor]:
        """The results, for values that broadcast to the first, `[B, N, W, 2]`."""

    @abstractmethod
    def run_pass(
        self, step: Expression, s: Tensor | None, values: Values, spent: Sequence[Tensor] = ()
    ) -> list[Any]:
        """The results of `step` on A s, q and `values`, with Aᴴ on the first.

        Time samples go in and out as bare tensors. Results may take the place of the `spent` ones.
        """

    @abstractmethod
    def run_gram(self, scales: Tensor) -> CompiledMatrices:
        """As `_gram_of`."""

    @abstractmethod
    def planes(self, samples: Tensor) -> Tensor:
        """Time samples as the portable operator's `[B, M, 2, W]`, in differentiable torch."""

    @abstractmethod
    def from_planes(self, planes: Tensor) -> Tensor:
        """Undo `planes`."""

    def _hold_codes(self, q: Tensor, compact: bool) -> None:
        self._q, self._first_repeats = q, self.repeats

    def _keep(self, keep: Tensor, repeats: int) -> None:
        self._kept = keep if self._kept is None else self._kept.index_select(0, keep)

    def _gram_of(self, scales: Tensor) -> CompiledMatrices:
        if gradients.needs_grad([scales]):
            return self.matrices.from_portable(self.portable()._gram_of(scales))
        return self.run_gram(scales)

    def response(self, antennas: int | None = None) -> Tensor:
        h, kept = self._response(antennas), self._kept
        return self._masked(h if kept is None else h[kept[:: self.repeats] // self._first_repeats])

    def codes_in_time(self) -> Tensor:
        return self._q.flatten(0, 1) if self._kept is None else self._q.flatten(0, 1)[self._kept]

    def wrong_codes(self) -> Tensor:
        return (self.invalid > 0).any()

    def portable(self) -> PortableOperator:
        """The same frames in plain torch."""
        q = self.codes_in_time().unflatten(0, (-1, self.repeats))
        bits = self.adc.top.bit_length()
        twin = PortableOperator(q, self.response(), self.used, bits, self.adc.floor)
        twin.step, twin.ramp, twin.unit = self.step, self.ramp, self.unit
        twin.set_thresholds(self.thresholds_in_time)
        return twin

    def loss(self, s: Tensor, sigma: Tensor) -> Tensor:
        return self.portable().loss(s, sigma)

    def map(self, step: Callable[..., Any], *values: Any, **constants: Any) -> Any:
        first = values[0][0] if isinstance(values[0], tuple) else values[0]
        if first.shape[-1] != 2:
            return super().map(step, *values, **constants)
        found, leaves = traced(step, values, constants)
        if gradients.needs_grad(leaves):
            return found.restore(gradients.differentiable(_Map(self, found.expression), leaves))
        return found.restore(self.run_map(found.expression, leaves))

    def _sweep(self, step: Step, s: Tensor | None, *values: Any, **constants: Any) -> Any:
        found, (_, _, *leaves) = traced(step, ("z", "q", *values), constants)
        expression = found.expression
        given = sum(len(x) if isinstance(x, tuple) else 1 for x in values)
        if any(isinstance(x, Tensor) and x.numel() > 1 for x in leaves[given:]):
            raise TypeError("A sweep's step may hold tensors of one element: pass others as values")
        if _mixes_parts(expression):
            raise TypeError("A sweep's step sees one part at a time: it has no xp.swap or xp.pair")
        if self.thresholds is not None:
            expression, leaves = _less_last(expression), [*leaves, self.thresholds]
        inputs = [s, *(x.data if isinstance(x, Samples) else x for x in leaves)]
        if gradients.needs_grad(inputs):
            results = gradients.differentiable(_Pass(self, expression), inputs)
        else:
            spent = [x.data for x in leaves if type(x) is Spent and x.data.is_contiguous()]
            results = self.run_pass(expression, s, inputs[1:], spent)
        results = [Samples(x) if is_samples(x) else x for x in results]
        return tuple(unflatten(results, found.structure))


@functools.cache
def _mixes_parts(step: Expression) -> bool:
    return any(term.function in ("swap", "pair") for term in step.terms.values())


@functools.cache
def _less_last(step: Expression) -> Expression:
    """`step`, on z less a further input: the thresholds."""
    return trace(lambda xp, z, *rest: step(xp, z - rest[-1], *rest[:-1]), step.inputs + 1)


@functools.cache
def _keeping_z(step: Expression) -> Expression:
    return trace(lambda xp, *values: [*step(xp, *values), values[0]], step.inputs)


@functools.cache
def _reversed(step: Expression, wanted: str, fed: tuple[bool, ...]) -> Expression:
    """The step of the backward pass, whose product carries the gradient of the adjoint.

    Its values are z, those of `step`, and the gradients of the further results.
    """
    backward, count = derivative(step, wanted, fed), step.inputs - 2

    def reverse(xp: Any, g_grad: Any, q: Any, z: Any, *rest: Any) -> list[Any]:
        found = backward(xp, z, q, *rest[:count], *[g_grad] * fed[0], *rest[count:])
        return found if wanted[0] == "f" else [None, *found]

    return trace(reverse, step.inputs + 1 + sum(fed[1:]))


class _Map:
    """A launch for autograd."""

    def __init__(self, op: CompiledOperator, expression: Expression) -> None:
        self.run, self.expression = op.run_map, expression

    def forward(self, inputs: Values) -> list[Any]:
        return self.run(self.expression, inputs)

    def backward(self, inputs: Values, grads: Values, needed: Sequence[bool]) -> list[Any]:
        wanted = "".join(
            "-" if not need else "t" if x.shape[-2:].numel() == 1 else "f"
            for x, need in zip(inputs, needed, strict=True)
        )
        seeds = [part for x in grads if x is not None for part in x.split(2, -1)]
        backward = derivative(self.expression, wanted, tuple(x is not None for x in grads))
        found = iter(self.run(backward, (*inputs, *seeds)))
        return [next(found) if need else None for need in needed]

    def portable(self, inputs: Values) -> list[Any]:
        found = self.expression(steps.ON_TENSORS, *_as_tensors(inputs))
        pairs = zip(found, self.expression.kinds, strict=True)
        return [x.expand(inputs[0].shape) if kind == 1 else x for x, kind in pairs]


def _as_tensors(values: Sequence[Any]) -> list[Any]:
    return [torch.tensor(x, device="cpu") if type(x) is float else x for x in values]


class _Pass:
    """A pass for autograd. Its inputs are s, and then the step's values."""

    def __init__(self, op: CompiledOperator, step: Expression) -> None:
        self.op, self.step, self.z = op, step, 0.0

    def forward(self, inputs: Values) -> list[Any]:
        s, *values = inputs
        if s is None:
            return self.op.run_pass(self.step, s, values)
        *results, self.z = self.op.run_pass(_keeping_z(self.step), s, values)
        return results

    def backward(self, inputs: Values, grads: Values, needed: Sequence[bool]) -> list[Any]:
        first, *kinds = (
            "-" if not need else "f" if i == 0 or is_samples(x) else "t"
            for i, (x, need) in enumerate(zip(inputs, needed, strict=True))
        )
        fed = tuple(x is not None for x in grads)
        step = _reversed(self.step, "".join([first, "-", *kinds]), fed)
        values = [self.z, *inputs[1:], *(grad for grad in grads[1:] if grad is not None)]
        s_grad, *rest = self.op.run_pass(step, grads[0], values)
        return [s_grad, *(rest.pop(0) if need else None for need in needed[1:])]

    def portable(self, inputs: Values) -> list[Any]:
        op, twin = self.op, self.op.portable()
        s, *values = (Samples(op.planes(x)) if is_samples(x) else x for x in _as_tensors(inputs))
        twin.set_thresholds(None)  # the step subtracts them
        results = twin.sweep(lambda xp, *given: tuple(self.step(xp, *given)), s, *values)  # type: ignore[arg-type]
        return [op.from_planes(x.data) if type(x) is Samples else x for x in results]


# A step as an `Expression`, which is then the key of its kernels.
#
# A built-in step is traced once. A user's may read globals and closures, so it is traced in every
# call, and the numbers and tensors that it brings in become further values of the kernel.

_MOST_VARIANTS = 64  # of a built-in step's constants; beyond that it counts as a user's
_variants: dict[Any, set[Any]] = {}


class Traced(NamedTuple):
    expression: Expression
    structure: Structure
    several: bool
    """Whether the step returned a tuple."""

    def restore(self, leaves: Sequence[Any]) -> Any:
        """What the step returned, from the results of the `expression`."""
        results = unflatten(leaves, self.structure)
        return tuple(results) if self.several else results[0]


def _trace(
    step: Callable[..., Any], structure: Structure, absent: Any, constants: Any, own: bool = False
) -> tuple[Traced, list[Any]]:
    xp = Tracer(len(absent), numbers_too=own)
    symbols = [None if none else x for x, none in zip(xp.symbols, absent, strict=True)]
    found = step(xp, *unflatten(symbols, structure), **dict(constants))
    several = isinstance(found, tuple) and not steps.is_record(found)
    results, shape = flatten(found if several else (found,))
    expression = xp.expression(results)
    for term in expression.terms.values():
        if type(term.function) is str:
            getattr(steps.ON_TENSORS, term.function)  # which refuses a function that no step has
    return Traced(expression, shape, several), xp.brought


_once = functools.cache(_trace)


def _are_settled(step: Callable[..., Any], constants: tuple[Any, ...]) -> bool:
    """Whether `constants` are this package's, and not one of an endless row of values."""
    if not steps.is_built_in(constants):
        return False
    if len(known := _variants.setdefault(step, set())) < _MOST_VARIANTS:
        known.add(constants)
    return constants in known


def traced(
    step: Callable[..., Any], values: Sequence[Any], constants: dict[str, Any]
) -> tuple[Traced, list[Any]]:
    """`step(xp, *values, **constants)`, and the inputs of its expression."""
    leaves, structure = flatten(values)
    given = step, structure, tuple([x is None for x in leaves]), tuple(constants.items())
    fixed = steps.is_built_in(step) and (
        not constants or _are_settled(step, tuple(constants.values()))
    )
    found, brought = _once(*given) if fixed else _trace(*given, own=True)
    return found, leaves + brought
