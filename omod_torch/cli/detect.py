"""`omod-detect`: detect the frames in a file, or receive the slots of a recording."""

import argparse
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from omod_torch.cli import detection
from omod_torch.cli.detection import Settings, Slots, outputs
from omod_torch.cli.errors import short_errors
from omod_torch.cli.recording import RecordingJob
from omod_torch.cli.values import own_class, pairs
from omod_torch.detectors import registry
from omod_torch.guards import require_memory
from omod_torch.guards.environment import device_from, progress_bar
from omod_torch.io import models
from omod_torch.io.data.arrays import Files
from omod_torch.io.data.conventions import Conventions, assign, is_recording
from omod_torch.io.data.detections import writing
from omod_torch.io.data.frames import Chunk, FrameFile
from omod_torch.io.data.link_values import OURS
from omod_torch.io.data.recordings import RecordingFile
from omod_torch.link import Frames, System, same_tones
from omod_torch.runtime import mismatch
from omod_torch.simulation import protocol


def _detector(settings: Settings, frames: FrameFile) -> Callable[[Chunk, Any], Any]:
    arguments = settings.arguments
    options = detection.detector_options(arguments, frames.data_tones)
    if frames.pilots:
        pilots = next(frames.chunks()).pilots
        assert pilots is not None
        return Slots(settings, options, pilots[1][0])
    detection.refuse(arguments, detection.FOR_PILOTS, "a file with pilots and no channel")
    name = arguments.detector
    known = Path(name).suffix or Path(name).is_dir() or name in models.shipped_models()
    if name in registry.CLASSICAL or not known:
        if arguments.cls:
            raise ValueError(f"--class is for a model file, and --detector is {name}")
        detector = registry.detector(name, **options)
    else:  # the link is the file's, whatever the model was saved with
        link: dict[str, Any] = {"adc_bits": 1, "data_tones": None}
        detector = models.load(name, cls=own_class(arguments), **(link | options))

    def call(chunk: Chunk, device: Any) -> Any:
        assert chunk.h is not None
        inputs = (chunk.q.to(device), chunk.h.to(device), chunk.noise_var)
        step = {} if chunk.adc_step is None else {"adc_step": chunk.adc_step}
        return protocol.call(detector.to(device), inputs, step | chunk.thresholds)

    return call


def _detect_frames(
    frames: FrameFile, detector: Callable[[Chunk, Any], Any], device: str, output: Path
) -> None:
    summary = detection.Summary(frames.data_tones)
    with (
        writing(output, frames.lead, dict.fromkeys(detection.PER_SLOT, frames.slots)) as append,
        progress_bar(True, "Detecting", frames.frames, "frame") as bar,
        mismatch.collected() as causes,
    ):
        for chunk in frames.chunks():
            try:
                result = detector(chunk, device)
            except ValueError as error:
                place = f" (counting frames from {chunk.first})" if chunk.first else ""
                raise ValueError(f"{error}{place}") from error
            append(outputs(result, frames.conventions))
            summary.add(result, chunk.sent)
            bar.update(len(chunk.q))
    print(f"Wrote {output}: {summary.frames} frame(s) of {detection.sizes_of(frames)}.")
    summary.print_errors()
    summary.print_doubts(causes, "--centred, --axes, --unit-energy, --cyclic-prefix and --skip")


def opened(arguments: argparse.Namespace, stack: ExitStack) -> tuple[Files, Settings, Any, Any]:
    """The files, their settings, their `FrameFile` or `RecordingFile`, and each role's array."""
    given = {f.name: getattr(arguments, f.name) for f in dataclasses.fields(Conventions)}
    given.update({key: pairs(f"--{key}", given[key]) for key in ("names", "axes")})
    conventions, files = Conventions(**given), Files(arguments.file, arguments.raw, stack)
    settings, (roles, axes) = Settings(arguments, files.arrays), assign(files.arrays, conventions)
    if is_recording(roles):
        return files, settings, RecordingFile(roles, axes, conventions, settings["antennas"]), roles
    return files, settings, FrameFile(files.arrays, conventions), roles


@torch.no_grad()
def detect(arguments: argparse.Namespace) -> None:
    device = device_from(arguments.device)
    for option, path in (("--output", arguments.output), ("--picture", arguments.picture)):
        if path is None or not path.exists():
            continue
        if path.is_dir() or any(map(path.samefile, arguments.file)):
            raise ValueError(f"{option} is the input file, or a folder: choose another name")
        if not arguments.overwrite:
            raise FileExistsError(f"{path} exists: choose another {option}, or pass --overwrite")
    with ExitStack() as stack:
        files, settings, frames, roles = opened(arguments, stack)
        if isinstance(frames, RecordingFile):
            job = RecordingJob(settings, frames, device)
            files.check_used([*roles.values(), *settings.used])
            return job.run()
        meant_for = "a recording: an unbroken q with pilots and no channel"
        detection.refuse(arguments, detection.FOR_RECORDINGS, meant_for)
        require_memory(4 * frames.frame_bytes, "One frame of this file", "Check --axes.")
        detector = _detector(settings, frames)
        files.check_used([*roles.values(), *settings.used])
        _detect_frames(frames, detector, device, arguments.output)


def main(argv: Sequence[str] | None = None) -> None:
    with short_errors():
        detect(detection.parser().parse_args(argv))


if __name__ == "__main__":
    main()


def frames_in(data: Any, system: System) -> Frames:
    """`data` is the file's name, or a list of the files and options that `omod-detect` would take.

    Where there are pilots in place of a channel, the receiver estimates that.
    """
    words = [*map(str, data if isinstance(data, list) else [data]), "--output", "none"]
    words += ["--qam", str(system.qam)] if system.qam else ["--modulation", str(system.modulation)]
    arguments = detection.parser().parse_args([*words, "--adc-bits", str(system.adc_bits)])
    with ExitStack() as stack:
        _, settings, file, _ = opened(arguments, stack)
        if not isinstance(file, FrameFile):
            raise ValueError("data is a recording: cut it into slots, with pilot_q beside pilots")
        if not same_tones(file.data_tones, system.data_tones):
            raise ValueError("data uses other tones than the model: set system.data_tones")
        require_memory(file.frames * file.repeats * file.frame_bytes, "data", "Split the file.")
        parts = list(_pieces(file, settings))
    return Frames(**{name: torch.cat([part[name] for part in parts]) for name in parts[0]})


def _pieces(file: FrameFile, settings: Settings) -> Iterator[dict[str, Tensor]]:
    for chunk in file.chunks():
        found = {name: getattr(chunk, name) for name in ("q", "h", "noise_var", "adc_step")}
        found |= {"bits": chunk.sent.get(OURS), "thresholds": chunk.thresholds.get("thresholds")}
        if chunk.pilots is not None:
            options = detection.detector_options(settings.arguments, file.data_tones)
            slot: Any = Slots(settings, options, chunk.pilots[1][0])(chunk, "cpu")
            found |= {"h": slot.h[:, None], "noise_var": slot.calibration.noise_var}
        lead = chunk.q.shape[:2]
        yield {k: x.expand(*lead, *x.shape[2:]) for k, x in found.items() if x is not None}
