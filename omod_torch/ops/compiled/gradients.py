"""Autograd for the kernels. A first derivative is a kernel too; any other goes through torch."""

from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

Values = Sequence[Any]


class Fused(Protocol):
    """One launch, as a function from a list of values to a list of tensors."""

    def forward(self, inputs: Values) -> list[Any]:
        """The results."""

    def backward(self, inputs: Values, grads: Values, needed: Sequence[bool]) -> list[Any]:
        """The gradients of the `needed` inputs, in a shape that sums to theirs; else None."""

    def portable(self, inputs: Values) -> list[Any]:
        """`forward` in differentiable torch."""


def needs_grad(values: Sequence[Any]) -> bool:
    return torch.is_grad_enabled() and True in [getattr(v, "requires_grad", None) for v in values]


def differentiable(launch: Fused, inputs: Values) -> list[Any]:
    return list(_Launch.apply(launch, *inputs))


class _Launch(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, launch: Fused, *inputs: Any) -> tuple[Any, ...]:
        ctx.launch, ctx.others = launch, [None if isinstance(x, Tensor) else x for x in inputs]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*(x if isinstance(x, Tensor) else None for x in inputs))
        return tuple(launch.forward(inputs))

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Any, ...]:
        inputs = [b if a is None else a for a, b in zip(ctx.saved_tensors, ctx.others, strict=True)]
        needed = ctx.needs_input_grad[1:]
        if all(grad is None for grad in grads):
            return (None,) * (1 + len(inputs))
        # A kernel cannot read the batched gradients of `vmap`, which have no memory.
        if torch.is_grad_enabled() or not all(g is None or torch._C._has_storage(g) for g in grads):
            return None, *_through_torch(ctx.launch, inputs, grads, needed)
        found = ctx.launch.backward(inputs, grads, needed)
        pairs = zip(found, inputs, strict=True)
        return None, *[g if g is None else g.sum_to_size(x.shape).to(x.dtype) for g, x in pairs]


def _through_torch(
    launch: Fused, inputs: Values, grads: Values, needed: Sequence[bool]
) -> list[Any]:
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # Through a view, an input's gradient leaves out the other inputs that were made from it.
        own = [x.view_as(x) if need else x for x, need in zip(inputs, needed, strict=True)]
        both = zip(launch.portable(own), grads, strict=True)
        pairs = [(x, grad) for x, grad in both if grad is not None and x.requires_grad]
        if not pairs:
            return [None] * len(inputs)
        results, seeds = zip(*pairs, strict=True)
        targets = [x for x, need in zip(own, needed, strict=True) if need]
        rest = torch.autograd.grad(results, targets, seeds, create_graph=again, allow_unused=True)
    found = iter(rest)
    return [next(found) if need else None for need in needed]
