"""Choose the back end for given inputs, and run the public likelihood and its score on it."""

import functools
import importlib.util
import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from omod_torch.guards import choice, tensor
from omod_torch.ops.fused.operator import FusedOperator
from omod_torch.ops.ofdm import OfdmOperator
from omod_torch.ops.portable import PortableOperator
from omod_torch.simd.jit import can_run

BACKENDS = ("auto", "portable", "fused", "triton")
_USUAL = {"cpu": "fused", "cuda": "triton"}
_plain = ContextVar("plain", default=False)


class _Attentive(PortableOperator):
    sync_every = 1


@contextmanager
def plainly() -> Iterator[None]:
    """Within the block all work is torch's, whatever the back end, so that it can be counted.

    A finished frame gets no more work.
    """
    token = _plain.set(True)
    try:
        yield
    finally:
        _plain.reset(token)


def _obstacle(inputs: tuple[Tensor, ...]) -> str | None:
    """Why no kernel can take `inputs`, or None."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return "the call is being traced"
    if torch.autograd.forward_ad._current_level >= 0:
        return "it has no forward mode of differentiation"
    if torch._C._are_functorch_transforms_active():
        return "the call is inside a torch.func transform"
    for x in inputs:
        if type(x) not in (Tensor, torch.nn.Parameter):
            return "it needs ordinary tensors"
        if x.dtype not in (torch.complex64, torch.float32):
            return "it needs complex64"
        if x.requires_grad and torch.is_grad_enabled():
            return "it gives no gradient for q, h, noise_var or thresholds"
    return None


def _fused(device: torch.device) -> type[OfdmOperator] | str:
    if device.type != "cpu":
        return "it needs tensors on the CPU"
    return FusedOperator if can_run() else "this system denies executable memory"


def _triton(device: torch.device) -> type[OfdmOperator] | str:
    return _trust().operator_for(device) if _has_triton() else "it needs Triton 3.6 or later"


def _trust() -> Any:
    return importlib.import_module("omod_torch.ops.gpu.trust")


def give_way(device: torch.device, cause: Exception) -> None:
    """A kernel for `device` does not build: warn, and choose the portable operator from now on."""
    _trust().give_way(device, cause)


@functools.cache
def _has_triton() -> bool:
    if importlib.util.find_spec("triton") is None:
        return False
    return tuple(map(int, importlib.import_module("triton").__version__.split(".")[:2])) >= (3, 6)


def operator_class(backend: str, *inputs: Tensor) -> type[OfdmOperator]:
    """The operator for the observations and channels in `inputs`."""
    if not torch.compiler.is_compiling() and _plain.get():
        return _Attentive
    device = inputs[0].device
    chosen = _USUAL.get(device.type, "portable") if backend == "auto" else backend
    if chosen == "portable":
        return PortableOperator
    found = _obstacle(inputs) or (_fused if chosen == "fused" else _triton)(device)
    if isinstance(found, str) and backend != "auto":
        raise ValueError(f"backend={backend!r} cannot run here: {found}. Use backend='auto'.")
    return PortableOperator if isinstance(found, str) else found


def _one_link(s: Tensor, q: Tensor, h: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    s, q, h = tensor("s", s), tensor("q", q), tensor("h", h)
    if not h.is_complex():
        raise TypeError(f"h must be a complex tensor, got {h.dtype}")
    if h.ndim < 3 or s.shape[-2:] != h.shape[-2:] or q.shape[-2:] != (h.shape[-3], h.shape[-1]):
        got = ", ".join(str(list(x.shape)) for x in (s, q, h))
        raise ValueError(f"Expected s [..., N, W], q [..., M, W] and h [..., M, N, W], got {got}")
    return s, q, h


def score(s: Tensor, q: Tensor, h: Tensor, sigma: Tensor | float, backend: str = "auto") -> Tensor:
    """Hᴴ F (q ⊙ ψ(q ⊙ Fᴴ H s / σ)): σ times the gradient of the one-bit log-likelihood.

    Args:
        s: complex `[..., N, W]`.
        q: complex `[..., M, W]`, ±1±1j.
        h: complex `[..., M, N, W]`.
        sigma: the noise's standard deviation per real dimension, a float or `[...]`.

    Returns:
        Complex `[..., N, W]`. Leading axes broadcast.

    Examples:
        >>> import torch, omod_torch as omod
        >>> one = torch.ones(1, 1, dtype=torch.complex64)  # one antenna, user and tone
        >>> omod.score(0 * one, (1 - 1j) * one, one[None], sigma=1.0, backend="portable")
        tensor([[0.7979-0.7979j]])
    """
    choice("backend", backend, BACKENDS)
    s, q, h = _one_link(s, q, h)
    sigma = torch.as_tensor(sigma, dtype=h.dtype.to_real(), device=h.device)
    lead = torch.broadcast_shapes(s.shape[:-2], q.shape[:-2], h.shape[:-3], sigma.shape)

    def flat(x: Tensor, axes: int) -> Tensor:
        x = x.to(h.dtype).resolve_conj().expand(*lead, *x.shape[-axes:])
        return torch.view_as_real(x.reshape(math.prod(lead), *x.shape[-axes:]))

    kind = operator_class(backend, h, q.to(h.dtype))
    operator = kind(flat(q, 2)[:, None], flat(h, 3), h.shape[-1])
    if operator.wrong_codes():
        raise ValueError("q must hold only ±1±1j")
    value = operator.score(flat(s, 2), sigma.expand(lead).reshape(-1, 1, 1, 1) / operator.unit)
    return torch.view_as_complex((value * operator.unit).contiguous()).view(*lead, *s.shape[-2:])


def log_likelihood(s: Tensor, q: Tensor, h: Tensor, noise_var: Tensor | float) -> Tensor:
    """ln P(q | s) `[...]` of one-bit frames, in plain torch: differentiable in s, h and the noise.

    The shapes are those of `score`. `noise_var` is the variance of the complex noise.

    Examples:
        >>> import torch, omod_torch as omod
        >>> one = torch.ones(1, 1, dtype=torch.complex64)
        >>> omod.log_likelihood(0 * one, (1 - 1j) * one, one[None], noise_var=1.0).exp()
        tensor(0.2500)
    """
    s, q, h = _one_link(s, q, h)
    if ((signs := torch.view_as_real(q.to(h.dtype).resolve_conj())).abs() != 1).any():
        raise ValueError("q must hold only ±1±1j")
    z = torch.view_as_real(torch.fft.ifft((h * s.unsqueeze(-3)).sum(-2), norm="ortho"))
    sigma = (torch.as_tensor(noise_var).to(z) / 2).sqrt()[..., None, None, None]
    return torch.special.log_ndtr(signs * z / sigma).sum((-3, -2, -1))
