"""The fastest DIEM that a user could write instead, and the floor that a card's memory sets."""

import importlib.util
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from benchmarks.timing import seconds

Layers = list[list[float]]
"""(α, β, γ, η), in the units of h."""
_EDGES = (-2.0, 0.0, 2.0)  # between the levels of 16-QAM


def compiled_in_a_graph(
    q: Tensor, h: Tensor, noise_var: float, layers: Layers
) -> Callable[[], Tensor]:
    """`torch.compile` fuses no complex arithmetic, so all but the FFTs works on planes."""
    sigma = math.sqrt(noise_var / 2)

    @torch.compile(dynamic=False)
    def forward(a: Tensor, b: Tensor, x: Tensor) -> Tensor:
        """H x, for `x [K, B, N, W, 2]`."""
        c, d = x[:, :, None].unbind(-1)
        return torch.stack(((a * c - b * d).sum(3), (a * d + b * c).sum(3)), -1)

    @torch.compile(dynamic=False)
    def correction(z: Tensor, signs: Tensor, w: Tensor) -> Tensor:
        margin = signs * z / sigma
        density = (margin.square() / -2).exp() / math.sqrt(2 * math.pi)
        return (sigma + w[1]) * signs * density / torch.special.ndtr(margin).clamp_min(1e-10)

    @torch.compile(dynamic=False)
    def update(a: Tensor, b: Tensor, error: Tensor, x: Tensor, w: Tensor, then: Tensor) -> Tensor:
        """The next estimate, and the momentum of the next layer."""
        c, d = error[:, :, None].unbind(-1)
        gradient = torch.stack(((a * c + b * d).sum(1), (a * d - b * c).sum(1)), -1)
        s = sum(((x[0] + x[1] - w[3] * gradient - edge) * (w[2] / 2)).tanh() for edge in _EDGES)
        return torch.stack((s, then[0] * (s - x[0])))  # type: ignore[arg-type]

    def transformed(x: Tensor, transform: Any) -> Tensor:
        return torch.view_as_real(transform(torch.view_as_complex(x), norm="ortho"))

    rows = [torch.tensor(row, device=h.device) for row in (*layers, layers[0])]

    def diem() -> Tensor:
        a, b, x = (
            h.real.contiguous(),
            h.imag.contiguous(),
            h.real.new_zeros(2, len(h), *h.shape[2:], 2),
        )
        for w, then in zip(rows, rows[1:], strict=False):
            tones, momentum = forward(a, b, x)
            zeta = correction(transformed(tones, torch.fft.ifft), torch.view_as_real(q), w)
            x = update(a, b, momentum - transformed(zeta, torch.fft.fft), x, w, then)
        return torch.view_as_complex(x[0])

    diem()
    if not h.is_cuda:
        return diem
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        result = diem()

    def replayed() -> Tensor:
        graph.replay()
        return result

    return replayed


def jitted(q: Tensor, h: Tensor, noise_var: float, layers: Layers) -> Callable[[], Any]:
    """The same under `jax.jit`."""
    jax, sigma = importlib.import_module("jax"), math.sqrt(noise_var / 2)
    jnp, normal = jax.numpy, importlib.import_module("jax.scipy.stats").norm

    def by_part(function: Callable[..., Any], *values: Any) -> Any:
        return jax.lax.complex(function(*map(jnp.real, values)), function(*map(jnp.imag, values)))

    def score(signs: Any, z: Any) -> Any:
        return signs * normal.pdf(z / sigma) / jnp.maximum(normal.cdf(signs * z / sigma), 1e-10)

    @jax.jit
    def diem(q: Any, h: Any) -> Any:
        s = last = jnp.zeros_like(h[:, 0])
        for alpha, beta, gamma, eta in layers:
            momentum = alpha * (s - last)
            tones, moved = (h * jnp.stack((s, momentum))[:, :, None]).sum(3)
            zeta = (sigma + beta) * by_part(score, q, jnp.fft.ifft(tones, norm="ortho"))
            error = moved - jnp.fft.fft(zeta, norm="ortho")
            x = s + momentum - eta * (h.conj() * error[:, :, None]).sum(1)
            last, s = s, sum(by_part(jnp.tanh, (x - (1 + 1j) * k) * gamma / 2) for k in _EDGES)
        return s

    given = [jnp.asarray(x.cpu().numpy()) for x in (q, h)]
    return lambda: diem(*given).block_until_ready()


def available() -> dict[str, Any]:
    found = {"`torch.compile` in a CUDA graph": compiled_in_a_graph}
    return found | ({"`jax.jit`": jitted} if importlib.util.find_spec("jax") else {})


def bandwidth(device: str) -> float:
    """Bytes a second, in reading a GiB."""
    x = torch.zeros(2**28, device=device)
    return x.nbytes / seconds(x.sum, device)
