"""Autograd for the kernels. A first derivative is a kernel too; any other goes through torch."""

from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor


class Fused(Protocol):
    """One launch, as a function from a list of values to a list of tensors."""

    def forward(self, inputs: Sequence[Any]) -> list[Any]:
        """The results."""

    def backward(
        self, inputs: Sequence[Any], grads: Sequence[Any], needed: Sequence[bool]
    ) -> list[Any]:
        """The gradients of the `needed` inputs, in a shape that sums to theirs; else None."""

    def portable(self, inputs: Sequence[Any]) -> list[Any]:
        """`forward` in differentiable torch."""


def needs_grad(values: Sequence[Any]) -> bool:
    return torch.is_grad_enabled() and True in [getattr(v, "requires_grad", None) for v in values]


def differentiable(launch: Fused, inputs: Sequence[Any]) -> list[Any]:
    return list(_Launch.apply(launch, *inputs))


def _is_plain(grad: Tensor | None) -> bool:
    """Whether a kernel can read it. The batched gradients of `vmap` have no memory."""
    return grad is None or torch._C._has_storage(grad)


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
        if torch.is_grad_enabled() or not all(map(_is_plain, grads)):
            return None, *_through_torch(ctx.launch, inputs, grads, needed)
        found = ctx.launch.backward(inputs, grads, needed)
        return None, *[
            g if g is None else _fitted(g, x) for g, x in zip(found, inputs, strict=True)
        ]


def _fitted(grad: Tensor, x: Tensor) -> Tensor:
    grad = grad if grad.shape == x.shape else grad.sum_to_size(x.shape)
    return grad if grad.dtype is x.dtype else grad.to(x.dtype)


def _through_torch(
    launch: Fused, inputs: Sequence[Any], grads: Sequence[Any], needed: Sequence[bool]
) -> list[Any]:
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # Through a view, an input's gradient leaves out the other inputs that were made from it.
        own = [x.view_as(x) if need else x for x, need in zip(inputs, needed, strict=True)]
        pairs = [
            (result, grad)
            for result, grad in zip(launch.portable(own), grads, strict=True)
            if grad is not None and result.requires_grad
        ]
        if not pairs:
            return [None] * len(inputs)
        results, seeds = zip(*pairs, strict=True)
        targets = [x for x, need in zip(own, needed, strict=True) if need]
        found = iter(
            torch.autograd.grad(results, targets, seeds, create_graph=again, allow_unused=True)
        )
    return [next(found) if need else None for need in needed]
