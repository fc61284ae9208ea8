"""Kernels for what torch is slow at in modest sizes: complex products, and convolutions."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from omod_torch.simd import jit
from omod_torch.simd.code import Code, ComplexSum
from omod_torch.simd.jit import LANES, Tasks, kernel, lanes_for

_ROWS, _VECTORS = 3 * LANES // 8, 2  # a tile, whose sums fill three quarters of the registers
_WORK_PER_THREAD = 2**16  # products; below this, waking another thread costs more than it saves


@kernel
def _tiles(code: Code, rows: int, vectors: int, conjugate: bool) -> None:
    """An item is so many `rows` of one product. Tiles that would overhang are moved back."""
    height, inner, width = code.integers(3)
    a, (a_step, by_row, by_term) = code.pointer(), code.integers(3)
    b, (b_step, b_row), out = code.pointer(), code.integers(2), code.pointer()
    bands, span = (height + (rows - 1)) // rows, vectors * code.lanes
    with code.loop(code.begin, code.end) as item, code.loop(0, width, span) as tile:
        matrix, first = item // bands, code.minimum(item % bands * rows, height - rows)
        column = code.minimum(tile, width - span)
        left, right = a + (matrix * a_step + first * by_row), b + (matrix * b_step + column)
        sums = [[ComplexSum(code) for _ in range(vectors)] for _ in range(rows)]
        with code.loop(0, inner) as term:
            factors = [right[term * b_row + k * code.lanes] for k in range(vectors)]
            for row, totals in enumerate(sums):
                real, imag = ((left + row * by_row).scalar(term * by_term + k) for k in (0, 1))
                for factor, total in zip(factors, totals, strict=True):
                    total.add_parts(factor, real, -imag if conjugate else imag)
        for row, totals in enumerate(sums):
            for k, total in enumerate(totals):
                out[(matrix * height + first + row) * width + column + k * code.lanes] = total.get()


def _suits(a: Tensor, b: Tensor) -> bool:
    plain = all(type(x) is Tensor and x.dtype == torch.complex64 and x.is_cpu for x in (a, b))
    if not plain or a.requires_grad or b.requires_grad or not (a.numel() and b.numel()):
        return False
    stacked = a.ndim == 2 or b.ndim == 2 or a.shape[:-2] == b.shape[:-2]
    shaped = min(a.ndim, b.ndim) >= 2 and stacked and a.shape[-1] == b.shape[-2]
    return shaped and 2 * b.shape[-1] >= LANES and not a.is_neg() and jit.can_run()


def times(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b`. The kernel takes matrices, and stacks of them; torch takes all else."""
    if not _suits(a, b):
        return a @ b
    if b.stride(-1) != 1 or b.is_conj() or b.is_neg():
        b = b.clone(memory_format=torch.contiguous_format)
    lead = a.shape[:-2] or b.shape[:-2]
    out = jit.empty(*lead, a.shape[-2], b.shape[-1], dtype=torch.complex64)
    _launch(a, b, out)
    return out


def _launch(a: Tensor, b: Tensor, out: Tensor) -> None:
    if out.ndim > 3:
        for k, part in enumerate(out):
            _launch(a[k] if a.ndim > 2 else a, b[k] if b.ndim > 2 else b, part)
        return
    (height, inner), width = a.shape[-2:], b.shape[-1]
    rows = -(-height // -(-height // _ROWS))
    strides = [[2 * step for step in (0, *x.stride())[-3:]] for x in (a, b)]
    items, sizes = out.shape[:-2].numel() * -(-height // rows), (height, inner, 2 * width)
    run = _tiles(rows, min(_VECTORS, 2 * width // LANES), a.is_conj())
    grain = -(-_WORK_PER_THREAD // (rows * inner * width))
    run(items, *sizes, a, *strides[0], b, *strides[1][:2], out, grain=grain)


_PIXELS = 8  # at a time, each with its sum in a register


@kernel
def _convolve(code: Code, lanes: int, pixels: int, rectified: bool) -> None:
    """An item is one row of an image. With channels last, a kernel's row is one `run`."""
    code.lanes = lanes
    width, outputs, tall, run = code.integers(4)
    by_row, by_pixel, by_tap = code.integers(3)
    x, weights, bias, out = code.pointers(4)
    with (
        code.loop(code.begin, code.end) as item,
        code.loop(0, width, pixels) as done,
        code.loop(0, outputs, lanes) as tile,
    ):
        first, channel = code.minimum(done, width - pixels), code.minimum(tile, outputs - lanes)
        corner = x + (item * by_row + first * by_pixel)
        sums = [code.variable(bias[channel]) for _ in range(pixels)]
        with code.loop(0, tall) as tap, code.loop(0, run) as term:
            factors = weights[(tap * run + term) * outputs + channel]
            for k, total in enumerate(sums):
                total.add(factors * (corner + k * by_pixel).scalar(tap * by_tap + term))
        for k, total in enumerate(sums):
            found = code.maximum(total.get(), 0.0) if rectified else total.get()
            out[(item * width + first + k) * outputs + channel] = found


@kernel
def _layers(code: Code, depth: int) -> None:
    """A task takes one image through all layers, whose results then stay in the thread's cache."""
    tasks, (given, found, half) = Tasks(code), code.integers(3)
    x, out = code.pointer(), code.pointer()
    with tasks.loop() as image:
        source = x + image * given
        for k in range(depth):
            address, rows, *sizes = code.integers(9)
            target = out + image * found if k == depth - 1 else tasks.own + k % 2 * half
            weights, bias = code.pointer(), code.pointer()
            code.run(address, *sizes, source, weights, bias, target, items=rows)
            source = target


def _fused(x: Tensor, convs: list[Any]) -> Tensor:
    above, beside = convs[0].padding
    x = pad(x, (0, 0, beside, beside, above, above)).contiguous()
    (height, width), words, largest = x.shape[1:3], [], 0
    for conv in convs:
        outputs, inputs, tall, wide = conv.weight.shape
        strides = width * inputs, inputs, conv.dilation[0] * width * inputs
        height, width = height - (tall - 1) * conv.dilation[0], width - wide + 1
        lanes, pixels = lanes_for(outputs, LANES), lanes_for(width, _PIXELS)
        layer = _convolve(lanes, pixels, conv is not convs[-1])
        words += [layer.address, height, width, outputs, tall, wide * inputs, *strides]
        words += [conv.weight.permute(2, 3, 1, 0).contiguous(), conv.bias]
        largest = max(largest, height * width * outputs)
    out = jit.empty(len(x), height, width, outputs)
    sizes = x[0].numel(), out[0].numel(), largest
    _layers(len(convs)).run_tasks(len(x), *sizes, x, out, *words, own=2 * largest)
    return out


def _is_plain(layer: nn.Module) -> bool:
    if type(layer) is not nn.Conv2d or layer.bias is None or isinstance(layer.padding, str):
        return False
    usual = (layer.stride, layer.dilation[1], layer.groups, layer.padding_mode)
    return usual == ((1, 1), 1, 1, "zeros") and layer.weight.dtype == torch.float32


def run(net: nn.Sequential, x: Tensor) -> Tensor:
    """`net` on images `[B, height, width, channels]`, with the channels last in its result too.

    The kernel takes convolutions with a ReLU between each two, of which only the first pads, in
    inference; torch takes all else.
    """
    layers = list(net)
    suits = x.is_cpu and x.dtype == torch.float32 and not torch.is_grad_enabled() and x.numel() > 0
    plain = all(map(_is_plain, layers[::2])) and all(type(f) is nn.ReLU for f in layers[1::2])
    plain = plain and len(layers) % 2 == 1 and not any(any(f.padding) for f in layers[2::2])  # type: ignore[arg-type]
    if not (suits and plain and jit.can_run()) or any(m._forward_hooks for m in net.modules()):
        return net(x.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
    return _fused(x, layers[::2])
