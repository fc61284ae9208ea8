"""The MIMO-OFDM operator in plain torch: the definition, and the path for any device."""

from typing import ClassVar, Self

import torch
from torch import Tensor

from omod_torch.ops import gaussian
from omod_torch.ops.ofdm import OfdmOperator, SubcarrierMatrices
from omod_torch.ops.operator import Message, Offset, Samples, TorchMath


def to_columns(x: Tensor, repeats: int) -> Tensor:
    """`[B, K, W, 2]` as `[C, W, K, T, 2]`: the frames of a channel are columns of one matrix."""
    return x.unflatten(0, (-1, repeats)).permute(0, 3, 2, 1, 4).contiguous()


def from_columns(x: Tensor) -> Tensor:
    """Undo `to_columns`."""
    return x.permute(0, 3, 2, 1, 4).flatten(0, 1).contiguous()


class PortableMatrices(SubcarrierMatrices):
    """`data [C, W, K, N, 2]`. The two static methods are all the complex algebra there is."""

    @staticmethod
    def multiply(a: Tensor, b: Tensor, adjoint: bool = False) -> Tensor:
        """a b, or aᴴ b."""
        left, right = torch.view_as_complex(a), torch.view_as_complex(b)
        # Conjugating the thin factor spares a copy of the channel.
        product = (right.mH @ left).mH.resolve_conj() if adjoint else left @ right
        return torch.view_as_real(product.contiguous())

    @staticmethod
    def invert(a: Tensor) -> Tensor:
        """a⁻¹, without waiting for the device to report on it."""
        inverse = torch.linalg.inv_ex(torch.view_as_complex(a)).inverse
        return torch.view_as_real(inverse.contiguous())

    @classmethod
    def gram_of(cls, h: Tensor, repeats: int) -> Self:
        return cls(cls.multiply(h, h, adjoint=True), repeats)

    def apply(self, x: Tensor) -> Tensor:
        return from_columns(self.multiply(self.data, to_columns(x, self.repeats)))

    def channel_diagonal(self) -> Tensor:
        return self.data[..., 0].diagonal(dim1=2, dim2=3).transpose(1, 2)

    def divided(self, divisor: Tensor) -> Self:
        return type(self)(self.data / divisor[:, :, None, None, None], self.repeats)

    def _invert(self, shift: Tensor, repeats: int) -> Self:
        data = self.data if repeats == self.repeats else self.for_frames(self.data)
        diagonal = torch.diag_embed(shift)
        loading = torch.stack((diagonal, torch.zeros_like(diagonal)), dim=-1)
        return type(self)(self.invert(data + loading[:, None]), repeats)


class PortableOperator(OfdmOperator):
    """Differentiable in every input, in single and double precision."""

    matrices: ClassVar[type[PortableMatrices]] = PortableMatrices

    @staticmethod
    def transform(x: Tensor, inverse: bool) -> Tensor:
        """The unitary DFT along W of `[..., W, 2]`."""
        transform = torch.fft.ifft if inverse else torch.fft.fft
        return torch.view_as_real(transform(torch.view_as_complex(x.contiguous()), norm="ortho"))

    def tail(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return gaussian.exact_tail(z)

    def psi(self, z: Tensor) -> Tensor:
        return gaussian.psi(z, self.floor)

    def _hold(self, q: Tensor, h: Tensor) -> Tensor:
        self.q = q.flatten(0, 1)
        return h.permute(0, 3, 1, 2, 4).contiguous()

    def _keep(self, keep: Tensor) -> None:
        self.q, self.h = self.q[keep], self.h[keep // self.repeats]

    def codes_are_valid(self) -> bool:
        return bool(valid_codes(self.q, self.top).all())

    def apply(self, s: Tensor) -> Tensor:
        """A s, `[B, M, W, 2]`."""
        tones = self.matrices.multiply(self.h, to_columns(s / self.unit, self.repeats))
        return self.transform(from_columns(tones), inverse=True)

    def adjoint(self, x: Tensor) -> Tensor:
        """Aᴴ x for `x [B, M, W, 2]`."""
        tones = to_columns(self.transform(x, inverse=False), self.repeats)
        return from_columns(self.matrices.multiply(self.h, tones, adjoint=True)) / self.unit

    def matched(self) -> Tensor:
        return self.adjoint(self.q)

    def score(self, s: Tensor | None, sigma: Tensor) -> Tensor:
        if self.top > 1:
            return self.message(s, sigma).score
        z = torch.zeros_like(sigma) if s is None else self.q * self.apply(s / sigma)
        return self.adjoint(self.q * self.psi(z))

    def message(
        self, s: Tensor | None, sigma: Tensor, offset: Offset | None = None, with_p: bool = False
    ) -> Message:
        p = torch.zeros_like(self.q) if s is None else self.apply(s)
        if offset is not None:
            p = torch.addcmul(p, offset.g_weight, offset.samples.g)
            if offset.p_weight is not None:
                assert offset.samples.p is not None
                p = torch.addcmul(p, offset.p_weight, offset.samples.p)
        noise = self._noise(p, sigma)
        g = noise.sign * noise.mean
        return Message(self.adjoint(g), noise.slope.mean((1, 2, 3), keepdim=True), Samples(p, g))

    def loss(self, s: Tensor, sigma: Tensor) -> Tensor:
        noise = self._noise(self.apply(s), sigma)
        log_mass = torch.special.log_ndtr(-noise.near)
        if noise.far is not None:
            beyond = (torch.special.log_ndtr(-noise.far) - log_mass).exp()
            log_mass = log_mass + torch.log1p(-beyond * (self.q.abs() < self.top))
        return -log_mass.sum((1, 2, 3))

    def _noise(self, p: Tensor, sigma: Tensor) -> gaussian.Truncated:
        if self.top == 1:
            return gaussian.half_line(self.tail, self.q, self.q * p / sigma)
        half_step = self.step / (2 * sigma)
        return gaussian.adc_interval(TorchMath, self.tail, self.q, p / sigma, half_step, self.top)


def valid_codes(q: Tensor, top: int) -> Tensor:
    """Which entries of real `q` are odd integers no larger than `top`."""
    return (q.remainder(2) == 1) & (q.abs() <= top)
