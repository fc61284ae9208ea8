"""The frames of a file that `omod-detect` reads, for training."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from omod_torch.cli import detect_options
from omod_torch.cli.detect import opened
from omod_torch.cli.slots import Settings, Slots
from omod_torch.guards.memory import require_memory
from omod_torch.io.data.frames import FrameFile
from omod_torch.io.data.labellings import OURS
from omod_torch.link import Frames, System
from omod_torch.link.tones import same_tones


def frames_in(data: Any, system: System) -> Frames:
    """`data` is the file's name, or a list of the files and options that `omod-detect` would take.

    Where there are pilots in place of a channel, the receiver estimates that.
    """
    words = [*map(str, data if isinstance(data, list) else [data]), "--output", "none"]
    words += ["--qam", str(system.qam)] if system.qam else ["--modulation", str(system.modulation)]
    arguments = detect_options.parser().parse_args([*words, "--adc-bits", str(system.adc_bits)])
    with ExitStack() as stack:
        _, settings, file, _ = opened(arguments, stack)
        if not isinstance(file, FrameFile):
            raise ValueError("data is a recording: cut it into slots, with pilot_q beside pilots")
        if not same_tones(file.data_tones, system.data_tones):
            raise ValueError(
                "data uses other tones than the model: set system.data_tones to its own"
            )
        require_memory(file.frames * file.repeats * file.frame_bytes, "data", "Split the file.")
        parts = list(_pieces(file, settings))
    return Frames(**{name: torch.cat([part[name] for part in parts]) for name in parts[0]})


def _pieces(file: FrameFile, settings: Settings) -> Iterator[dict[str, Tensor]]:
    for chunk in file.chunks():
        found = {name: getattr(chunk, name) for name in ("q", "h", "noise_var", "adc_step")}
        found |= {"bits": chunk.sent.get(OURS), "thresholds": chunk.thresholds.get("thresholds")}
        if chunk.pilots is not None:
            options = detect_options.detector_options(settings.arguments, file.data_tones)
            slot: Any = Slots(settings, options, chunk.pilots[1][0])(chunk, "cpu")
            found |= {"h": slot.h[:, None], "noise_var": slot.calibration.noise_var}
        lead = chunk.q.shape[:2]
        yield {k: x.expand(*lead, *x.shape[2:]) for k, x in found.items() if x is not None}
