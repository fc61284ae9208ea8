"""`omod-detect` on a file that holds pilots in place of a channel."""

import argparse
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from omod_torch.io.data.array import Array, find
from omod_torch.io.data.frames import Chunk, FrameFile
from omod_torch.io.models.receiver import receiver
from omod_torch.receivers.receiver import Reception

_USUAL_TAPS = 24


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("a file with pilot_q and pilots in place of h").add_argument
    add(
        "--taps",
        type=int,
        help="the channel's length; by default 24 or W / 14, and more where they show",
    )
    add("--gain", type=float, help="the mean of |h|²; by default noise_var sets the scale of h")
    add(
        "--pilot-symbols",
        type=int,
        nargs="+",
        metavar="PLACE",
        help="in the slot, from 0; by default spread evenly",
    )


def _stated(name: str, arguments: argparse.Namespace, arrays: Mapping[str, Array]) -> Any:
    if (given := getattr(arguments, name)) is not None or (array := find(arrays, name)) is None:
        return given
    values = array.read().flatten().tolist()
    return values if name == "pilot_symbols" or len(values) != 1 else values[0]


class Slots:
    """The whole receiver, with what the options and the file leave open filled in."""

    def __init__(
        self,
        arguments: argparse.Namespace,
        arrays: Mapping[str, Array],
        frames: FrameFile,
        options: dict[str, Any],
    ) -> None:
        if arguments.detector != "ep":
            raise ValueError(
                f"{arguments.detector} needs h, and the file has only pilots: drop --detector"
            )
        taps, self.gain, places = (
            _stated(k, arguments, arrays) for k in ("taps", "gain", "pilot_symbols")
        )
        if taps is None:
            size, sent = frames.subcarriers, next(frames.chunks()).pilots
            assert sent is not None
            room = int((sent[1][0] != 0).any(1).sum()) // frames.users
            taps = max(1, min(room, size // 2, max(_USUAL_TAPS, size // 14)))
        gain = 1.0 if self.gain is None else self.gain
        self.receiver = receiver(
            **({"taps": taps, "gain": gain, "pilot_symbols": places} | options)
        )

    def __call__(self, chunk: Chunk, device: Any) -> Reception:
        assert chunk.pilots is not None
        signals = [x.to(device) for x in (chunk.q, *chunk.pilots)]
        noise_var, step = (x if x is None else x.mean(1) for x in (chunk.noise_var, chunk.adc_step))
        if self.gain is not None:
            return self.receiver.to(device)(*signals, noise_var, adc_step=step)
        result = self.receiver.to(device)(*signals)
        if noise_var is not None and noise_var.all():
            learned = result.calibration
            ratio: Tensor = noise_var.to(learned.noise_var)[:, None] / learned.noise_var
            result.h, result.error_var = (
                result.h * ratio.sqrt()[..., None, None],
                result.error_var * ratio[:, 0],
            )
            learned.offset, learned.noise_var = (
                learned.offset * ratio.sqrt()[..., None],
                learned.noise_var * ratio,
            )
        return result


def outputs(result: Reception, frames: FrameFile) -> dict[str, torch.Tensor]:
    """What a slot has beyond a detection, as `[B, 1, ...]`."""
    assert result.h is not None and result.error_var is not None
    return {"h": frames.to_file("h", result.h)[:, None], "error_var": result.error_var[:, None]}
