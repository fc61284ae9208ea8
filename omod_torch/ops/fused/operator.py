"""The MIMO-OFDM operator on the fused kernels: float32 on the CPU, constant in h."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from omod_torch.ops.fused import elementwise, fft
from omod_torch.ops.fused.matrices import FusedMatrices
from omod_torch.ops.fused.sweep import ANTENNAS_PER_TASK, SHARE_PADDING, Variant, pack, sweep
from omod_torch.ops.ofdm import OfdmOperator
from omod_torch.ops.operator import Message, Offset, Product, Samples, per_frame
from omod_torch.ops.portable import PortableOperator
from omod_torch.simd.jit import LANES, empty, operand


def supports(subcarriers: int) -> bool:
    """Whether there are kernels for this W."""
    return subcarriers >= 16 and fft.radices(subcarriers) is not None


def _needs_grad(*values: Any) -> bool:
    return torch.is_grad_enabled() and True in [getattr(v, "requires_grad", None) for v in values]


class FusedOperator(OfdmOperator):
    """Differentiable once in s, σ and the offset. Dropping frames copies no channel."""

    matrices = FusedMatrices

    def _hold(self, q: Tensor, h: Tensor) -> Tensor:
        channels, frames, size = len(h), len(h) * self.repeats, self.subcarriers
        self.q = operand(q, channels, self.repeats, self.antennas, size, 2).flatten(0, 1)
        self.frame = torch.arange(frames, device="cpu")
        self.channel = self.frame // self.repeats if self.repeats > 1 else self.frame
        self.twiddles, slots = fft.tables(size)
        blocks = -(-2 * self.antennas // LANES)
        self.codes = empty(frames, blocks, size, LANES, dtype=torch.int8)
        self.invalid = empty(frames * blocks)
        pack()(
            frames * blocks,
            self.antennas,
            size,
            float(self.top),
            self.q,
            slots,
            self.codes,
            self.invalid,
        )
        return operand(h, channels, self.antennas, self.users, size, 2)

    def _keep(self, keep: Tensor) -> None:
        self.frame, self.channel, self.codes = (
            self.frame[keep],
            self.channel[keep],
            self.codes[keep],
        )

    def codes_are_valid(self) -> bool:
        return not self.invalid.any()

    def map(
        self, step: Callable[..., Any], *values: Tensor | Product | float, **constants: Any
    ) -> Any:
        if _needs_grad(*values):
            return super().map(step, *values, **constants)
        return elementwise.run(step, values, constants)

    def scalars(self, values: Tensor) -> Sequence[Tensor | float]:
        return values.unbind() if _needs_grad(values) else values.tolist()

    def matched(self) -> Tensor:
        return self._sweep("matched", None, self.unit)

    def score(self, s: Tensor | None, sigma: Tensor) -> Tensor:
        if _needs_grad(s, sigma):
            return self.message(s, sigma).score
        return self._sweep("score", s, sigma)

    def message(
        self, s: Tensor | None, sigma: Tensor, offset: Offset | None = None, with_p: bool = False
    ) -> Message:
        p = g = p_weight = g_weight = None
        if offset is not None:
            (p, g), p_weight, g_weight = offset
        inputs = (s, sigma, None if p_weight is None else p, g, p_weight, g_weight)
        if _needs_grad(*inputs):
            score, slope, p, g = _Message.apply(self, *inputs)
        else:
            score, slope, p, g = self._forward(with_p, *inputs)
        return Message(score, slope, Samples(p, g))

    def loss(self, s: Tensor, sigma: Tensor) -> Tensor:
        q, h = self.q[self.frame, None], self.h[self.channel]
        portable = PortableOperator(q, h, self.used, self.top.bit_length())
        portable.step = self.step
        return portable.loss(s, sigma)

    @property
    def _samples(self) -> int:
        return 2 * self.antennas * self.subcarriers

    def _forward(self, with_p: bool, s: Any, sigma: Tensor, *offset: Any) -> tuple[Any, ...]:
        p = empty(*self.codes.shape) if with_p else None
        score, total, g = self._sweep_samples("message", s, sigma, p, *offset)
        return score, total / self._samples, p, g

    def _sweep_samples(
        self, mode: str, s: Any, sigma: Tensor, p: Tensor | None, *inputs: Any
    ) -> tuple[Tensor, Tensor, Tensor]:
        shapes = [self.codes.shape] * 2 + [self.unit.shape] * 2
        checked = [
            x if x is None else operand(x, *shape) for x, shape in zip(inputs, shapes, strict=True)
        ]
        g, total = empty(*self.codes.shape), empty(*self.unit.shape)
        return self._sweep(mode, s, sigma, total, *checked, p, g), total, g

    def _sweep(
        self, mode: str, s: Tensor | None, sigma: Tensor, total: Tensor | None = None, *samples: Any
    ) -> Tensor:
        frames, users, size = self.codes.shape[0], self.users, self.subcarriers
        tasks, out = frames * -(-self.antennas // ANTENNAS_PER_TASK), empty(frames, users, size, 2)
        s = s if s is None else operand(s, frames, users, size, 2)
        step, sigma = operand(self.step, frames, 1, 1, 1), operand(sigma, frames, 1, 1, 1)
        tiled = users * -(-2 * size // LANES) * LANES
        channel = (self.antennas, users, self.twiddles, self.h, self.channel, self.codes, self.unit)
        sweep(Variant(size, mode, -(-users // 10), self.top > 1, self.floor)).run_tasks(
            tasks,
            *channel,
            *(s, out, total, float(self.top), step, sigma, *samples),
            own=(size + LANES) * LANES + tiled,
            shared=tasks * (tiled + SHARE_PADDING),
        )
        return out


class _Message(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, operator: FusedOperator, *inputs: Any) -> tuple[Tensor, ...]:
        outputs = operator._forward(True, *inputs)
        ctx.operator = operator
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(outputs[2], *inputs[1:])
        return outputs

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, score_grad: Any, slope_grad: Any, p_grad: Any, g_grad: Any) -> Any:
        p, sigma, old_p, old_g, p_weight, g_weight = ctx.saved_tensors
        each = torch.zeros_like(sigma) if slope_grad is None else slope_grad / ctx.operator._samples
        s_grad, sigma_grad, p_grad = ctx.operator._sweep_samples(
            "backward", score_grad, sigma, p, p_grad, g_grad, None, each
        )
        needed = ctx.needs_input_grad
        return (
            None,
            s_grad if needed[1] else None,
            sigma_grad,
            p_grad * p_weight if needed[3] else None,
            p_grad * g_weight if needed[4] else None,
            per_frame(p_grad * old_p) if needed[5] else None,
            per_frame(p_grad * old_g) if needed[6] else None,
        )
