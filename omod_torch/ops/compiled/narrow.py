"""A link as a dense matrix, on kernels.

Its matrix Fᴴ H is the channel of a link with one tone, M W antennas and N W users. So that link's
pass serves, and each of its comparators is one sample.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from omod_torch.ops.compiled.gradients import differentiable, needs_grad
from omod_torch.ops.dense import DenseMatrices, NarrowOperator
from omod_torch.ops.ofdm import OfdmOperator


class SymmetricMatrices(DenseMatrices):
    @staticmethod
    @abstractmethod
    def run_inverse(data: Tensor, shift: Tensor) -> Tensor:
        """Of `data [B, n, n]` with `shift [B, n]` on its diagonal."""

    def inverse(self, shift: Tensor, *, shared: bool = False) -> Self:
        given = [self.data, self.as_diagonals(shift.expand(len(self.data), *self.shape))]
        if needs_grad(given):
            return type(self)(differentiable(_Inverse(self.run_inverse), given)[0], self.shape)
        return type(self)(self.run_inverse(*given), self.shape)


class _Inverse:
    """C = (A + diag(shift))⁻¹. Adding D to the matrix adds -C D C to it."""

    def __init__(self, run: Callable[[Tensor, Tensor], Tensor]) -> None:
        self.run = run

    def forward(self, inputs: Sequence[Any]) -> list[Any]:
        self.inverse = (out := self.run(*inputs)).detach()
        return [out]

    def backward(
        self, inputs: Sequence[Any], grads: Sequence[Any], needed: Sequence[bool]
    ) -> list[Any]:
        grad = -(self.inverse @ grads[0] @ self.inverse)
        return [grad if needed[0] else None, grad.diagonal(0, 1, 2) if needed[1] else None]

    def portable(self, inputs: Sequence[Any]) -> list[Any]:
        return [torch.linalg.inv_ex(inputs[0] + inputs[1].diag_embed()).inverse]


class CompiledNarrowOperator(NarrowOperator):
    matrices: type[SymmetricMatrices]

    def __init__(self, q: Tensor, h: Tensor, source: OfdmOperator, ramp: Tensor | None) -> None:
        super().__init__(q, h, source, ramp)
        # The odd rows of the real matrix hold each entry as (imaginary, real).
        entries = self.a[:, 1::2].unflatten(2, (-1, 1, 2)).flip(-1)
        codes, bits = self.q[:, None].mT, self.adc.top.bit_length()
        self._one_tone = type(source)(codes, entries, 1, bits, self.adc.floor)
        self._one_tone.in_units_of_h()
        self._one_tone.set_thresholds(None if self.thresholds is None else self.thresholds.data.mT)

    def __getitem__(self, keep: Tensor) -> Self:
        kept = super().__getitem__(keep)
        kept._one_tone = self._one_tone[keep]
        return kept

    def map(self, step: Callable[..., Any], *values: Any, **constants: Any) -> Any:
        return self._one_tone.map(step, *values, **constants)

    def _sweep(
        self, step: Callable[..., Any], s: Tensor | None, *values: Any, **constants: Any
    ) -> Any:
        s = None if s is None else s.reshape(len(s), -1, 1, 2)
        values = tuple(self._one_tone.thresholds if x is self.thresholds else x for x in values)
        adjoint, *rest = self._one_tone._sweep(step, s, *values, **constants)
        return None if adjoint is None else adjoint.view(-1, *self.shape), *rest

    def weighted_gram(self, weights: Tensor) -> DenseMatrices:
        return self.matrices(super().weighted_gram(weights).data, self.shape)
