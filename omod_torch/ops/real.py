"""The portable operator without complex numbers or special functions, for export to ONNX."""

import math
from typing import Any

import torch
from torch import Tensor

from omod_torch.ops.portable import PortableMatrices, PortableOperator
from omod_torch.ops.steps import ON_TENSORS, TorchMath
from omod_torch.simd.expression import Total
from omod_torch.simd.printer import Printer


class RealMatrices(PortableMatrices):
    @staticmethod
    def multiply(a: Tensor, b: Tensor, adjoint: bool = False) -> Tensor:
        (ar, ai), (br, bi) = a.unbind(-1), b.unbind(-1)
        if adjoint:
            ar, ai = ar.mT, -ai.mT
        return torch.stack((ar @ br - ai @ bi, ar @ bi + ai @ br), dim=-1)

    @staticmethod
    def invert(a: Tensor) -> Tensor:
        """Gauss-Jordan elimination, which needs no pivoting on a positive definite matrix."""
        size = a.shape[-2]
        eye = torch.eye(size, dtype=a.dtype, device=a.device)
        identity = torch.stack((eye, torch.zeros_like(eye)), dim=-1)
        both = torch.cat((a, identity.expand_as(a)), dim=-2)
        for k in range(size):
            row = both[..., k : k + 1, :, :] / both[..., k : k + 1, k : k + 1, :1]
            cleared = both - RealMatrices.multiply(both[..., k : k + 1, :], row)
            both = torch.where(eye[:, k, None, None] > 0, row, cleared)
        return both[..., size:, :]


class _RationalMath(TorchMath):
    @staticmethod
    def tail(z: Any) -> Any:
        return Printer.tail(ON_TENSORS, z)

    @staticmethod
    def normal(z: Any) -> Any:
        return Printer.normal(ON_TENSORS, z)

    @staticmethod
    def psi(z: Any, floor: Any) -> Any:
        density, cdf = Printer.normal(ON_TENSORS, z)
        return density / (cdf + floor)


class _RationalSweepMath(_RationalMath):
    total = staticmethod(Total)  # type: ignore[assignment]


class RealOperator(PortableOperator):
    """Its DFT is a matrix product, which every ONNX runtime has."""

    matrices, math, sweep_math = RealMatrices, _RationalMath, _RationalSweepMath

    @staticmethod
    def paired(x: Tensor) -> Tensor:
        return x.mT

    @staticmethod
    def stored(x: Tensor) -> Tensor:
        return x

    @staticmethod
    def transform(x: Tensor, inverse: bool) -> Tensor:
        size = x.shape[-2]
        index = torch.arange(size, device=x.device)
        angle = (index[:, None] * index % size).to(x.dtype) * (2 * math.pi / size)
        dft = torch.stack((angle.cos(), angle.sin() if inverse else -angle.sin()), dim=-1)
        return RealMatrices.multiply(x, dft / math.sqrt(size))
