"""The MIMO-OFDM operator in plain torch: the definition, and the path for any device."""

import math
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from omod_torch.ops.ofdm import OfdmOperator, SubcarrierMatrices, for_frames
from omod_torch.ops.operator import EagerOperator, Samples, Solution
from omod_torch.ops.steps import ON_TENSORS, TorchMath
from omod_torch.simd.expression import Total
from omod_torch.simd.printer import Printer


def _regrouped(x: Tensor, *order: int) -> Tensor:
    """Pairs with their other axes in `order`. A complex number moves faster than two reals."""
    if torch.compiler.is_compiling() or not x.is_contiguous():
        return x.permute(*order, -1).contiguous()
    return torch.view_as_real(torch.view_as_complex(x).permute(order).contiguous())


def to_columns(x: Tensor, repeats: int) -> Tensor:
    """`[B, K, W, 2]` as `[C, W, K, T, 2]`: the frames of a channel are columns of one matrix."""
    return _regrouped(x.unflatten(0, (-1, repeats)), 0, 3, 2, 1)


def from_columns(x: Tensor) -> Tensor:
    """Undo `to_columns`."""
    return _regrouped(x, 0, 3, 2, 1).flatten(0, 1)


class PortableMatrices(SubcarrierMatrices):
    """`data [C, W, K, N, 2]`. The two static methods are all the complex algebra there is."""

    @staticmethod
    def multiply(a: Tensor, b: Tensor, adjoint: bool = False) -> Tensor:
        """a b, or aᴴ b."""
        left, right = torch.view_as_complex(a), torch.view_as_complex(b)
        # The thin factor goes first, which is faster; conjugating it spares a copy of the channel.
        if adjoint and torch.compiler.is_compiling():  # torch 2.10 would drop the resolve_conj
            signs = 1 - 2 * torch.arange(2, device=b.device)
            conjugate = torch.view_as_complex(b * signs).mT @ left
            return (torch.view_as_real(conjugate).transpose(-3, -2) * signs).contiguous()
        product = (right.mH @ left).mH.resolve_conj() if adjoint else (right.mT @ left.mT).mT
        return torch.view_as_real(product.contiguous())

    @staticmethod
    def invert(a: Tensor) -> Tensor:
        """a⁻¹, without waiting for the device to report on it."""
        inverse = torch.linalg.inv_ex(torch.view_as_complex(a)).inverse
        return torch.view_as_real(inverse.contiguous())

    def apply(self, x: Tensor) -> Tensor:
        return from_columns(self.multiply(self.data, to_columns(x, self.repeats)))

    def solve(self, shift: Tensor, x: Tensor) -> Solution[Tensor]:
        inverse = self.inverse(shift)
        diagonal, gain = inverse.diagonal(), None
        if shift.requires_grad:
            products = (inverse.data * for_frames(self.data, self.repeats)).sum((3, 4))
            shift = shift[..., :1]
            large = shift > self.diagonal()
            gain = torch.where(large, products.mT[..., None], 1 - shift * diagonal)
        return Solution(inverse.apply(x), diagonal, gain)

    def channel_diagonal(self) -> Tensor:
        return self.data[..., 0].diagonal(dim1=2, dim2=3).transpose(1, 2)

    def entries(self) -> Tensor:
        return for_frames(self.data.permute(0, 2, 3, 1, 4), self.repeats)

    def squared(self, scale: Tensor) -> Self:
        square = self.multiply(self.data, self.data)
        return type(self)(square * scale[:, :, None, None, None], self.repeats)

    def _invert(self, shift: Tensor, repeats: int) -> Self:
        data = for_frames(self.data, self.repeats // repeats)
        users = data.shape[2]
        diagonal = torch.diag_embed(shift[..., 0].expand(-1, users, -1).mT)
        loading = torch.stack((diagonal, torch.zeros_like(diagonal)), dim=-1)
        return type(self)(self.invert(data + loading), repeats)


class PortableOperator(OfdmOperator, EagerOperator):
    """Differentiable in every input, in single and double precision."""

    matrices: ClassVar[type[PortableMatrices]] = PortableMatrices
    sync_every = 8

    @staticmethod
    def transform(x: Tensor, inverse: bool) -> Tensor:
        """The unitary DFT along W of `[..., W, 2]`."""
        transform = torch.fft.ifft if inverse else torch.fft.fft
        return torch.view_as_real(transform(torch.view_as_complex(x), norm="ortho"))

    @staticmethod
    def paired(x: Tensor) -> Tensor:
        """Planes as pairs."""
        return torch.view_as_real(torch.complex(*x.unbind(-2)))

    @staticmethod
    def stored(x: Tensor) -> Tensor:
        """`x`, through a view that makes the compiler keep it, and not redo it for every use."""
        return torch.view_as_real(torch.view_as_complex(x))

    def _hold_codes(self, q: Tensor, compact: bool) -> None:
        self.q = q.flatten(0, 1).mT.contiguous()

    def _hold_thresholds(self, t: Tensor) -> Samples:
        return Samples(t.mT.contiguous())

    def _hold_channel(self, h: Tensor) -> Tensor:
        h = self._masked(h)
        self.h = self.stored(_regrouped(h, 0, 3, 1, 2))
        return h.flatten(3).square().sum(3).mT

    def _keep(self, keep: Tensor, repeats: int) -> None:
        self.q, self.h = self.q[keep], self.h[keep[::repeats] // self.repeats]

    def _gram_of(self, scales: Tensor) -> PortableMatrices:
        rows = self.h * scales[:, None, :, None, None]
        return self.matrices(self.matrices.multiply(rows, rows, adjoint=True), self.repeats)

    def response(self, antennas: int | None = None) -> Tensor:
        return self.h[:, :, :antennas].permute(0, 2, 3, 1, 4)

    def codes_in_time(self) -> Tensor:
        return self.q.mT

    def in_time(self, samples: Samples, antennas: int | None = None) -> Tensor:
        return samples.data[:, :antennas].mT.contiguous()

    def wrong_codes(self) -> Tensor:
        return ~valid_codes(self.q, self.adc.top).all()

    def apply(self, s: Tensor) -> Tensor:
        tones = self.matrices.multiply(self.h, to_columns(s / self.unit, self.repeats))
        return self._turned(self.transform(from_columns(tones), inverse=True)).mT.contiguous()

    def _turned(self, x: Tensor, back: bool = False) -> Tensor:
        if self.ramp is None:
            return x
        ramp = torch.view_as_complex(self.ramp)[:, None]
        return torch.view_as_real(torch.view_as_complex(x) * (ramp.conj() if back else ramp))

    def adjoint(self, x: Tensor) -> Tensor:
        x = self._turned(self.paired(x), back=True)
        tones = to_columns(self.transform(x, inverse=False), self.repeats)
        return from_columns(self.matrices.multiply(self.h, tones, adjoint=True)) / self.unit


def valid_codes(q: Tensor, top: int) -> Tensor:
    """Which entries of real `q` are odd integers no larger than `top`."""
    if top == 1:
        return q.abs() == 1
    return (q.remainder(2) == 1) & (q.abs() <= top)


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
