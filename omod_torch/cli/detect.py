"""`omod-detect`: detect the frames in a file."""

import argparse
import dataclasses
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch

from omod_torch.cli import slots
from omod_torch.cli.arguments import add_constellation, add_own_class, add_version, own_class, pairs
from omod_torch.cli.errors import short_errors
from omod_torch.cli.spelling import parse_value
from omod_torch.detectors import registry
from omod_torch.guards.environment import progress_bar
from omod_torch.guards.memory import require_memory
from omod_torch.guards.processes import device_from
from omod_torch.io import models
from omod_torch.io.data.array import Array
from omod_torch.io.data.arrays import open_arrays
from omod_torch.io.data.captures import Raw
from omod_torch.io.data.conventions import Q_FORMATS, Conventions
from omod_torch.io.data.detections import writing
from omod_torch.io.data.frames import Chunk, FrameFile
from omod_torch.io.data.labellings import OURS
from omod_torch.io.data.layout import LETTERS
from omod_torch.io.data.roles import ROLES
from omod_torch.runtime import mismatch
from omod_torch.simulation import protocol

_BROKEN = 0.2


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "omod-detect",
        description="Detect the frames in NumPy, torch, HDF5, MATLAB or SigMF files.",
    )
    add = parser.add_argument
    add(
        "file",
        type=Path,
        nargs="+",
        help="together they hold q, h or taps or pilots, the noise, and perhaps what was sent",
    )
    add_constellation(parser, required=True)
    add(
        "--detector",
        default="ep",
        help="a detector's name, a shipped model's name or a model file (default: ep)",
    )
    add_own_class(parser)
    add("--output", type=Path, required=True, help="a .npz or .mat file for symbols, bits and llr")
    add("--overwrite", action="store_true", help="replace the output if it exists")
    many: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add("--names", **many, metavar="ROLE=NAME", help=f"the file's names for {', '.join(ROLES)}")
    add("--axes", **many, metavar="ROLE=ORDER", help=f"axis orders, as in h=WMNB. {LETTERS}")
    add("--noise-var", type=float, help="the variance of the complex noise, in place of the file's")
    add(
        "--q-format",
        choices=Q_FORMATS,
        default="codes",
        help="codes: ±1±1j, or odd integers with --adc-bits; samples: take signs, "
        "with 0 as positive; the others: 0/1 bits",
    )
    add(
        "--centred",
        "--centered",
        action="store_true",
        help="subcarriers are in fftshift order, in and out",
    )
    add(
        "--unit-energy",
        action="store_true",
        help="h is for unit-energy symbols, and so are the symbols in and out",
    )
    add(
        "--cyclic-prefix",
        type=int,
        metavar="SAMPLES",
        help="remove this many from the start of each symbol",
    )
    add(
        "--raw",
        metavar="TYPE",
        help="the first file is bare interleaved I and Q: ci8, cu8, ci16_le, cf32_le, ...",
    )
    add(
        "--skip",
        type=int,
        default=0,
        metavar="SAMPLES",
        help="a capture's first symbol starts after this many",
    )
    add(
        "--subcarriers",
        type=int,
        metavar="W",
        help="needed for a capture whose channel is given as taps",
    )
    add("--data-tones", type=int, metavar="COUNT", help="only this many tones around DC carry data")
    add("--adc-bits", type=int, default=1, choices=(1, 2, 3, 4))
    add(
        "--option",
        **many,
        metavar="NAME=VALUE",
        help="the detector's options, as in max_iterations=50",
    )
    add("--device", default="cpu")
    slots.add_options(parser)
    add_version(parser)
    return parser


def _detector(
    arguments: argparse.Namespace, arrays: dict[str, Array], frames: FrameFile
) -> Callable[[Chunk, Any], Any]:
    options = {
        name: parse_value(text) for name, text in pairs("--option", arguments.option).items()
    }
    options |= {
        "qam": arguments.qam,
        "adc_bits": arguments.adc_bits,
        "data_tones": frames.data_tones,
    }
    if arguments.adc_bits == 1:  # a detector of the user's own need not take these
        del options["adc_bits"]
    if frames.data_tones is None:
        del options["data_tones"]
    if frames.pilots:
        return slots.Slots(arguments, arrays, frames, options)
    if given := [
        key for key in ("taps", "gain", "pilot_symbols") if getattr(arguments, key) is not None
    ]:
        raise ValueError(f"--{given[0].replace('_', '-')} is for a file with pilots and no channel")
    name = arguments.detector
    known = Path(name).suffix or Path(name).is_dir() or name in models.shipped_models()
    if name in registry.CLASSICAL or not known:
        detector = registry.detector(name, **options)
    else:
        detector = models.load(name, cls=own_class(arguments), **options)

    def call(chunk: Chunk, device: Any) -> Any:
        assert chunk.h is not None
        inputs = (chunk.q.to(device), chunk.h.to(device), chunk.noise_var)
        step = {} if chunk.adc_step is None else {"adc_step": chunk.adc_step}
        return protocol.call(detector.to(device), inputs, step)

    return call


@torch.no_grad()
def detect(arguments: argparse.Namespace) -> None:
    output, device = arguments.output, device_from(arguments.device)
    if output.exists() and any(map(output.samefile, arguments.file)):
        raise ValueError("--output is the input file: choose another name")
    if output.exists() and not arguments.overwrite:
        raise FileExistsError(f"{output} exists: choose another --output, or pass --overwrite")
    given = {f.name: getattr(arguments, f.name) for f in dataclasses.fields(Conventions)}
    given.update({key: pairs(f"--{key}", given[key]) for key in ("names", "axes")})
    conventions = Conventions(**given)
    counts: Counter[str] = Counter()
    faults: Counter[int] = Counter()
    errors: Counter[str] = Counter()
    with ExitStack() as stack:
        arrays: dict[str, Array] = {}
        for path in arguments.file:
            raw = Raw(arguments.raw) if arguments.raw and not arrays else None
            arrays = stack.enter_context(open_arrays(path, raw)) | arrays  # the first file wins
        frames = FrameFile(arrays, conventions)
        require_memory(4 * frames.frame_bytes, "One frame of this file", "Check --axes.")
        detector = _detector(arguments, arrays, frames)
        tones = slice(None) if frames.data_tones is None else frames.data_tones
        with (
            writing(output, frames.lead, dict.fromkeys(("h", "error_var"), frames.slots)) as append,
            progress_bar(True, "Detecting", frames.frames, "frame") as bar,
            mismatch.collected() as causes,
        ):
            for chunk in frames.chunks():
                try:
                    result = detector(chunk, device)
                except ValueError as error:
                    place = f" (counting frames from {chunk.first})" if chunk.first else ""
                    raise ValueError(f"{error}{place}") from error
                counts.update(frames=result.bits.shape[:2].numel())
                append(_outputs(result, frames))
                if (learned := getattr(result, "calibration", None)) is not None:
                    broken = (learned.flip_rate > _BROKEN).expand(*result.bits.shape[:2], -1)
                    faults.update(broken.nonzero()[:, -1].tolist())
                for labelling, bits in chunk.sent.items():
                    wrong = (result.bits.cpu() != bits)[..., tones, :]
                    errors[labelling] += int(wrong.sum())
                    counts[labelling] += wrong.numel()
                bar.update(len(chunk.q))
    print(
        f"Wrote {output}: {counts['frames']} frame(s) of {frames.antennas} antennas, "
        f"{frames.users} user(s) and {frames.subcarriers} subcarriers."
    )
    _report_errors(errors, counts)
    _report(counts, causes, faults)


def _outputs(result: Any, frames: FrameFile) -> dict[str, Any]:
    given = {name: getattr(result, name, None) for name in ("symbols", "bits", "llr")}
    found = {k: frames.to_file(k, v) for k, v in given.items() if v is not None}
    if (suspect := getattr(result, "suspect", None)) is not None:
        found["suspect"] = suspect.to(torch.int8)
    if (learned := getattr(result, "calibration", None)) is not None:
        learned = learned.map(lambda x: x.expand(*result.bits.shape[:2], *x.shape[2:]))
        found |= {
            "flip_rate": learned.flip_rate,
            "offset": learned.offset,
            "learned_noise_var": learned.noise_var,
        }
    found |= slots.outputs(result, frames) if frames.pilots else {}
    return {name: values.cpu().numpy() for name, values in found.items()}


def _report_errors(errors: Counter[str], bits: Counter[str]) -> None:
    """Bits and indices mean a point only under a labelling. A wrong one gives a BER near 0.5."""
    rates = {
        name: errors[name] / bits[name]
        for name in errors
        if bits[name] == max(bits[k] for k in errors)
    }
    if not rates:
        return
    best = min(rates, key=rates.__getitem__)
    if OURS in rates and rates[best] > 0.8 * rates[OURS] - 2 / bits[OURS] ** 0.5:
        best = OURS
    print(f"BER {rates[best]:.3e} ({errors[best]} errors in {bits[best]} bits)")
    if best != OURS:
        print(
            f"The file labels what was sent as {best} does. The BER, and the bits and LLRs that "
            f"were written, use the labels of {OURS}; the symbols are the same in both."
        )


def _report(counts: Counter[str], causes: Counter[int], faults: Counter[int]) -> None:
    broken = sorted(antenna for antenna, frames in faults.items() if 2 * frames > counts["frames"])
    if broken and not causes:
        print(
            f"Antennas with over {_BROKEN:.0%} wrong signs in most frames, counted from 0: {broken}"
        )
    for cause, frames in causes.items():
        hint = (
            " The options --centred, --axes, --unit-energy and --cyclic-prefix mend some of these."
            if cause == 1
            else ""
        )
        print(
            f"warning: in {frames} of {counts['frames']} frame(s), {mismatch.CAUSES[cause]}.{hint}",
            file=sys.stderr,
        )


def main(argv: Sequence[str] | None = None) -> None:
    with short_errors():
        detect(_parser().parse_args(argv))


if __name__ == "__main__":
    main()
