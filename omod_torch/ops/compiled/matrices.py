"""Each tone's Hermitian matrices, and a narrow link's dense one, on kernels and with gradients."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from omod_torch.ops.compiled import gradients
from omod_torch.ops.compiled.gradients import Values, differentiable, needs_grad
from omod_torch.ops.dense import DenseMatrices, NarrowOperator
from omod_torch.ops.ofdm import OfdmOperator, SubcarrierMatrices
from omod_torch.ops.operator import Solution
from omod_torch.ops.portable import PortableMatrices
from omod_torch.ops.steps import Step


class CompiledMatrices(SubcarrierMatrices):
    """Where they need a gradient themselves, torch takes over from the `run_` methods."""

    @classmethod
    @abstractmethod
    def from_portable(cls, matrices: PortableMatrices) -> Self:
        """In differentiable torch."""

    @abstractmethod
    def portable(self) -> PortableMatrices:
        """Undo `from_portable`."""

    @abstractmethod
    def run_product(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def run_square(self, scale: Tensor) -> Tensor:
        """The `data` of `squared`."""

    @abstractmethod
    def run_inverse(self, shift: Tensor) -> Tensor:
        """The `data` of the inverses, one for each row of `shift`."""

    def run_solve(self, shift: Tensor, x: Tensor) -> Solution[Tensor]:
        return super().solve(shift, x)

    @abstractmethod
    def cross_magnitudes(self) -> Self:
        """The real matrices of |entry|², with 0 on the diagonal."""

    @property
    def tracked(self) -> bool:
        return self.data.requires_grad and torch.is_grad_enabled()

    def apply(self, x: Tensor) -> Tensor:
        if self.tracked:
            return self.portable().apply(x)
        if gradients.needs_grad([x]):
            return gradients.differentiable(_Product(self), [x])[0]
        return self.run_product(x)

    def entries(self) -> Tensor:
        return self.portable().entries()

    def squared(self, scale: Tensor) -> Self:
        if self.tracked:
            return self.from_portable(self.portable().squared(scale))
        return self.holding(self.run_square(scale), self.repeats)

    def _invert(self, shift: Tensor, repeats: int) -> Self:
        if gradients.needs_grad([self.data, shift]):
            return self.from_portable(self.portable()._invert(shift, repeats))
        count = len(self.data) * self.repeats // repeats
        return self.holding(self.run_inverse(shift.expand(count, *shift.shape[1:])), repeats)

    def solve(self, shift: Tensor, x: Tensor) -> Solution[Tensor]:
        if self.tracked:
            return self.portable().solve(shift, x)
        if gradients.needs_grad([shift, x]):
            return Solution(*gradients.differentiable(_Solve(self), [shift, x]))
        return self.run_solve(shift, x)


class _Product:
    def __init__(self, matrices: CompiledMatrices) -> None:
        self.matrices = matrices

    def forward(self, inputs: Values) -> list[Any]:
        return [self.matrices.apply(inputs[0])]

    def backward(self, inputs: Values, grads: Values, needed: Sequence[bool]) -> list[Any]:
        return [self.matrices.apply(grads[0])]

    def portable(self, inputs: Values) -> list[Any]:
        return [self.matrices.portable().apply(inputs[0])]


class _Solve(_Product):
    """Its inputs are the shift and x. Adding D to the shift adds -C D C to the inverse C."""

    def forward(self, inputs: Values) -> list[Any]:
        self.inverse = self.matrices.inverse(inputs[0])
        product, diagonal = self.inverse.apply(inputs[1]), self.inverse.diagonal()
        self.product = product.detach()
        if not inputs[0].requires_grad:
            return [product, diagonal, None]
        gain = 1 - inputs[0][..., :1] * diagonal
        self.diagonal, self.gain = diagonal.detach(), gain.detach()
        return [product, diagonal, gain]

    def backward(self, inputs: Values, grads: Values, needed: Sequence[bool]) -> list[Any]:
        x_grad = 0 * self.product if grads[0] is None else self.inverse.apply(grads[0])
        both = x_grad * self.product
        if needed[0] and (grads[1] is not None or grads[2] is not None):
            shift, diagonal = inputs[0][..., :1], self.diagonal
            of_diagonal, of_gain = (torch.zeros_like(both) if g is None else g for g in grads[1:])
            own = diagonal * (of_diagonal * diagonal + of_gain * self.gain)
            both = both + own + self.inverse.cross_magnitudes().apply(of_diagonal - shift * of_gain)
        if inputs[0].shape[-1] == 2:  # only the real part of such a shift is read
            both = torch.nn.functional.pad((both[..., 0] + both[..., 1])[..., None], (0, 1))
        return [-both if needed[0] else None, x_grad if needed[1] else None]

    def portable(self, inputs: Values) -> list[Any]:
        return list(self.matrices.portable().solve(*inputs))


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

    def forward(self, inputs: Values) -> list[Any]:
        self.inverse = (out := self.run(*inputs)).detach()
        return [out]

    def backward(self, inputs: Values, grads: Values, needed: Sequence[bool]) -> list[Any]:
        grad = -(self.inverse @ grads[0] @ self.inverse)
        return [grad if needed[0] else None, grad.diagonal(0, 1, 2) if needed[1] else None]

    def portable(self, inputs: Values) -> list[Any]:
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

    def _sweep(self, step: Step, s: Tensor | None, *values: Any, **constants: Any) -> Any:
        s = None if s is None else s.reshape(len(s), -1, 1, 2)
        values = tuple(self._one_tone.thresholds if x is self.thresholds else x for x in values)
        adjoint, *rest = self._one_tone._sweep(step, s, *values, **constants)
        return None if adjoint is None else adjoint.view(-1, *self.shape), *rest

    def weighted_gram(self, weights: Tensor) -> DenseMatrices:
        return self.matrices(super().weighted_gram(weights).data, self.shape)
