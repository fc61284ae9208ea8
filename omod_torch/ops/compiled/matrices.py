"""Each tone's Hermitian matrices on kernels, and the gradients of their products and solves."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from omod_torch.ops.compiled import gradients
from omod_torch.ops.ofdm import SubcarrierMatrices
from omod_torch.ops.operator import Solution
from omod_torch.ops.portable import PortableMatrices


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

    def forward(self, inputs: Sequence[Any]) -> list[Any]:
        return [self.matrices.apply(inputs[0])]

    def backward(
        self, inputs: Sequence[Any], grads: Sequence[Any], needed: Sequence[bool]
    ) -> list[Any]:
        return [self.matrices.apply(grads[0])]

    def portable(self, inputs: Sequence[Any]) -> list[Any]:
        return [self.matrices.portable().apply(inputs[0])]


class _Solve(_Product):
    """Its inputs are the shift and x. Adding D to the shift adds -C D C to the inverse C."""

    def forward(self, inputs: Sequence[Any]) -> list[Any]:
        self.inverse = self.matrices.inverse(inputs[0])
        product, diagonal = self.inverse.apply(inputs[1]), self.inverse.diagonal()
        self.product = product.detach()
        if not inputs[0].requires_grad:
            return [product, diagonal, None]
        gain = 1 - inputs[0][..., :1] * diagonal
        self.diagonal, self.gain = diagonal.detach(), gain.detach()
        return [product, diagonal, gain]

    def backward(
        self, inputs: Sequence[Any], grads: Sequence[Any], needed: Sequence[bool]
    ) -> list[Any]:
        x_grad = (
            torch.zeros_like(self.product) if grads[0] is None else self.inverse.apply(grads[0])
        )
        both = x_grad * self.product
        if needed[0] and (grads[1] is not None or grads[2] is not None):
            shift, diagonal = inputs[0][..., :1], self.diagonal
            of_diagonal, of_gain = (torch.zeros_like(both) if g is None else g for g in grads[1:])
            own = diagonal * (of_diagonal * diagonal + of_gain * self.gain)
            both = both + own + self.inverse.cross_magnitudes().apply(of_diagonal - shift * of_gain)
        if inputs[0].shape[-1] == 2:  # only the real part of such a shift is read
            both = torch.nn.functional.pad((both[..., 0] + both[..., 1])[..., None], (0, 1))
        return [-both if needed[0] else None, x_grad if needed[1] else None]

    def portable(self, inputs: Sequence[Any]) -> list[Any]:
        return list(self.matrices.portable().solve(*inputs))
