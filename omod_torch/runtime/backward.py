"""Gradients from tapes, for a network in training.

The answer comes from the same tape as in inference. The backward pass is a second tape,
which makes each channel's forward pass again and then goes back through it. As in
 gradient checkpointing, nothing but the inputs is kept between the two.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from omod_torch.runtime.result import Detection
from omod_torch.simd import taping
from omod_torch.simd.nests import CannotReplay
from omod_torch.simd.taping import Tape

_MOST_WEIGHTS = 2**12  # each item of a tape writes a gradient of its own, which pays only for few


def suits(weights: Sequence[Tensor]) -> bool:
    """Whether a tape can give the gradient of these."""
    plain = all(type(x) is torch.nn.Parameter and not x._backward_hooks for x in weights)
    return plain and sum(x.numel() for x in weights) <= _MOST_WEIGHTS


def differentiable_parts(result: Detection) -> list[Any]:
    return [result.estimate] if result.llr is None else [result.estimate, result.llr]


def gradients(
    answer: Callable[..., Detection], weights: Sequence[Tensor], count: int, *tensors: Tensor
) -> list[Tensor]:
    """Of the `weights`, from `count` inputs of `answer` and then the gradients of its parts."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        parts = differentiable_parts(answer(*tensors[:count]))
        pairs = [(x, g.view_as(x)) for x, g in zip(parts, tensors[count:], strict=True)]
        results, seeds = zip(*[pair for pair in pairs if pair[0].requires_grad], strict=True)
        found = torch.autograd.grad(
            results, weights, seeds, create_graph=again, materialize_grads=True
        )
    return list(found)


def write(
    function: Callable[..., list[Tensor]],
    inputs: Sequence[Tensor],
    forward: Tape,
    layout: Any,
    target: taping.Target,
) -> Tape | None:
    """The tape of such `gradients`, or None. `layout` numbers the outputs of the `forward` tape."""
    outputs, rows = forward.script.outputs, forward.script.rows
    sizes = [math.prod(outputs[k][0]) // rows for k in differentiable_parts(layout)]

    def of_one_item(*tensors: Tensor) -> list[Tensor]:
        return [x[None] for x in function(*tensors)]

    try:
        given = [*inputs, *(inputs[0].new_empty(1, size) for size in sizes)]
        return taping.write(of_one_item, given, target)
    except CannotReplay:
        return None


class Backward(NamedTuple):
    """The backward pass of one call."""

    tape: Tape
    """Of `gradients`, with a leading axis of 1 on each result."""
    in_python: Callable[..., list[Tensor]]
    """`gradients` itself, for a derivative of the gradient."""
    read: Sequence[Tensor]
    """All of the model's tensors, frozen ones too."""

    def __call__(self, inputs: Sequence[Tensor], seeds: Sequence[Tensor]) -> list[Tensor]:
        if torch.is_grad_enabled() or not all(map(torch._C._has_storage, seeds)):
            return self.in_python(*inputs, *seeds)
        channels = len(inputs[0])
        seeds = [g.reshape(channels, -1).contiguous() for g in seeds]
        if missing := -channels % self.tape.script.rows:  # copies of the last, which add nothing
            rows = torch.arange(channels + missing, device="cpu").clamp_max(channels - 1)
            inputs = [x.index_select(0, rows) for x in inputs]
            seeds = [torch.nn.functional.pad(g, (0, 0, 0, missing)) for g in seeds]
        return [x.sum(0) for x in self.tape(*inputs, *seeds)[:-1]]

    def attach(
        self, result: Detection, inputs: Sequence[Tensor], weights: Sequence[Tensor]
    ) -> None:
        """Make the `result` of these `inputs` a function of the `weights`."""
        parts = _Attached.apply(self, differentiable_parts(result), len(inputs), *inputs, *weights)
        result.estimate, result.llr = parts[0], None if result.llr is None else parts[1]


class _Attached(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, backward: Backward, parts: list[Tensor], count: int, *given: Tensor
    ) -> Any:
        ctx.backward_pass, ctx.count = backward, count
        # Torch then refuses to go back if any of these has changed meanwhile.
        ctx.save_for_backward(*given[:count], *(x for x in backward.read if not x.is_inference()))
        return tuple(parts)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> Any:
        found = ctx.backward_pass(ctx.saved_tensors[: ctx.count], seeds)
        return *[None] * (3 + ctx.count), *found
