"""`omod-detect`: detect the frames in a file, or receive the slots of a recording."""

import argparse
import dataclasses
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch

from omod_torch.cli import detect_options
from omod_torch.cli.arguments import own_class, pairs
from omod_torch.cli.detect_options import FOR_PILOTS, FOR_RECORDINGS, detector_options, refuse
from omod_torch.cli.detected import PER_SLOT, Summary, outputs
from omod_torch.cli.errors import short_errors
from omod_torch.cli.recording import RecordingJob
from omod_torch.cli.slots import Settings, Slots
from omod_torch.detectors import registry
from omod_torch.guards.environment import progress_bar
from omod_torch.guards.memory import require_memory
from omod_torch.guards.processes import device_from
from omod_torch.io import models
from omod_torch.io.data.conventions import Conventions
from omod_torch.io.data.detections import writing
from omod_torch.io.data.frames import Chunk, FrameFile
from omod_torch.io.data.recordings import RecordingFile
from omod_torch.io.data.roles import assign, is_recording
from omod_torch.io.data.several import Files
from omod_torch.runtime import mismatch
from omod_torch.simulation import protocol


def _detector(settings: Settings, frames: FrameFile) -> Callable[[Chunk, Any], Any]:
    arguments = settings.arguments
    options = detector_options(arguments, frames.data_tones)
    if frames.pilots:
        pilots = next(frames.chunks()).pilots
        assert pilots is not None
        return Slots(settings, options, pilots[1][0])
    refuse(arguments, FOR_PILOTS, "a file with pilots and no channel")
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
    summary = Summary(frames.data_tones)
    with (
        writing(output, frames.lead, dict.fromkeys(PER_SLOT, frames.slots)) as append,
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
    print(
        f"Wrote {output}: {summary.frames} frame(s) of {frames.antennas} antennas, "
        f"{frames.users} user(s) and {frames.subcarriers} subcarriers."
    )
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
        if path is not None and path.exists():
            if path.is_dir() or any(map(path.samefile, arguments.file)):
                raise ValueError(f"{option} is the input file, or a folder: choose another name")
            if not arguments.overwrite:
                raise FileExistsError(
                    f"{path} exists: choose another {option}, or pass --overwrite"
                )
    with ExitStack() as stack:
        files, settings, frames, roles = opened(arguments, stack)
        if isinstance(frames, RecordingFile):
            job = RecordingJob(settings, frames, device)
            files.check_used([*roles.values(), *settings.used])
            return job.run()
        refuse(arguments, FOR_RECORDINGS, "a recording: an unbroken q with pilots and no channel")
        require_memory(4 * frames.frame_bytes, "One frame of this file", "Check --axes.")
        detector = _detector(settings, frames)
        files.check_used([*roles.values(), *settings.used])
        _detect_frames(frames, detector, device, arguments.output)


def main(argv: Sequence[str] | None = None) -> None:
    with short_errors():
        detect(detect_options.parser().parse_args(argv))


if __name__ == "__main__":
    main()
