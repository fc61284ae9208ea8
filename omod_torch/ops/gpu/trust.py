"""On its first use on a GPU, the Triton back end is compared with the portable path.

If it differs, or if a kernel of a detector does not build, it gives way for the whole process.
"""

import warnings
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from omod_torch.ops.gpu.operator import TritonOperator
from omod_torch.ops.ofdm import OfdmOperator
from omod_torch.ops.portable import PortableOperator
from omod_torch.simd import jit, taping
from omod_torch.simd.gpu.source import INTERPRETED

_LINKS = (128, 10, 256), (10, 2, 12)  # for the fused pass, and for the one through cuFFT
_TOLERANCE = 1e-3  # 16 bits leave 3e-5
_chosen: dict[torch.device, type[OfdmOperator]] = {}


def operator_for(device: torch.device) -> type[OfdmOperator] | str:
    """The operator, or why there is none."""
    if INTERPRETED:
        hosted = device.type not in ("cuda", "meta")
        return TritonOperator if hosted else "Triton's interpreter needs tensors on the CPU"
    if device.type != "cuda":
        return "it needs tensors on a GPU, or TRITON_INTERPRET=1"
    if device not in _chosen:
        with jit.preparing():
            check(device)
    return _chosen[device]


def give_way(device: torch.device, cause: Exception) -> None:
    _chosen[device] = PortableOperator
    said = f"{type(cause).__name__}: {''.join(str(cause).strip().splitlines()[-1:])}"
    text = f"The Triton back end fails on {device} ({said}), so the slower portable path is used."
    warnings.warn(text, stacklevel=2)


def _probe(kind: type[OfdmOperator], q: Tensor, h: Tensor, sigma: Tensor) -> list[Tensor]:
    """Every kind of kernel, and a loop."""
    op = kind(q, h, h.shape[3], compact=True)

    def turn(s: Tensor) -> Tensor:
        score, slope = op.message(s, sigma)
        return op.gram.solve(sigma, score / slope + op.gram.apply(s)).product

    if (writer := taping.active()) is None:
        return [turn(turn(op.zeros()))]
    s, turns = op.zeros(), sigma.new_zeros(())
    with writer.loop() as again:
        s.copy_(turn(s))
        again(turns.add_(1) < 2)
    return [s]


def _results(kind: type[OfdmOperator], inputs: list[Tensor]) -> list[Tensor]:
    """A gradient, and then the `_probe`'s result from each way to run it."""
    sigma = inputs[2].clone().requires_grad_()
    (s,) = _probe(kind, inputs[0], inputs[1], sigma)
    found = [torch.autograd.grad(s.square().sum(), sigma)[0], s.detach()]
    if kind is TritonOperator:
        tape = taping.write(partial(_probe, kind), inputs, TritonOperator.target(inputs[0]))
        found += [tape(*inputs)[0] for _ in range(3)]  # launched, captured and replayed
    return [x.cpu() for x in found]


def check(device: torch.device, links: Sequence[tuple[int, int, int]] = _LINKS) -> None:
    """Choose the operator for `device`."""
    generator = torch.Generator().manual_seed(0)
    try:
        with torch.inference_mode(False), torch.enable_grad():
            for m, n, w in links:
                shapes = (2, 1, m, w, 2), (2, m, n, w, 2), (2, 1, 1, 1)
                made = {"generator": generator, "dtype": torch.float32, "device": "cpu"}
                q, h, sigma = (torch.randn(shape, **made) for shape in shapes)  # type: ignore[call-overload]
                inputs = [q.sign(), h, 1 + sigma.abs()]
                gradient, s = _results(PortableOperator, inputs)
                found = _results(TritonOperator, [x.to(device) for x in inputs])
                for x, right in zip(found, [gradient, *[s] * 4], strict=True):
                    if not (off := float((x - right).norm() / right.norm())) < _TOLERANCE:
                        raise ArithmeticError(f"it differs from the portable path by {off:.0e}")
    except Exception as cause:
        give_way(device, cause)
    else:
        _chosen[device] = TritonOperator
