"""A small network of convolutions, with a layer's output channels in the vector lanes."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from omod_torch.simd import jit
from omod_torch.simd.code import Code
from omod_torch.simd.jit import LANES, Tasks, kernel, lanes_for

_PIXELS = 8  # at a time, each with its sum in a register


@kernel
def _convolve(code: Code, lanes: int, pixels: int, rectified: bool) -> None:
    """An item is one row of an image. With channels last, a kernel's row is one `run`."""
    code.lanes = lanes
    width, outputs, tall, run = (code.integer() for _ in range(4))
    by_row, by_pixel, by_tap = (code.integer() for _ in range(3))
    x, weights, bias, out = (code.pointer() for _ in range(4))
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
                total.set(
                    total.get() + factors * (corner + k * by_pixel).scalar(tap * by_tap + term)
                )
        for k, total in enumerate(sums):
            found = code.maximum(total.get(), 0.0) if rectified else total.get()
            out[(item * width + first + k) * outputs + channel] = found


@kernel
def _layers(code: Code, depth: int) -> None:
    """A task takes one image through all layers, whose results then stay in the thread's cache."""
    tasks, (given, found, half) = Tasks(code), (code.integer() for _ in range(3))
    x, out = code.pointer(), code.pointer()
    with tasks.loop() as image:
        source = x + image * given
        for k in range(depth):
            address, rows, *sizes = (code.integer() for _ in range(9))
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
        layer = _convolve(
            lanes_for(outputs, LANES), lanes_for(width, _PIXELS), conv is not convs[-1]
        )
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
