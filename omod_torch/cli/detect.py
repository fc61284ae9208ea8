"""`omod-detect`: detect the frames in a file."""

import argparse
import dataclasses
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
import yaml
from tqdm import tqdm

from omod_torch.cli.arguments import device_from, pairs
from omod_torch.cli.errors import short_errors
from omod_torch.detectors import registry
from omod_torch.guards.memory import require_memory
from omod_torch.io import models
from omod_torch.io.arrays import open_arrays
from omod_torch.io.detections import writing
from omod_torch.io.frames import Q_FORMATS, ROLES, Conventions, FrameFile
from omod_torch.io.layout import LETTERS
from omod_torch.unfolding.fit import misfit


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "omod-detect", description="Detect the frames in a .npz, .pt, HDF5 or MATLAB file."
    )
    add = parser.add_argument
    add(
        "file",
        type=Path,
        help="holds q, h or taps, noise_var or sigma, and perhaps the sent symbols",
    )
    add("--qam", type=int, required=True, choices=(4, 16, 64, 256))
    add(
        "--detector",
        default="ep",
        help="a detector's name, a shipped model's name or a model file (default: ep)",
    )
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
    add("--data-tones", type=int, metavar="COUNT", help="only this many tones around DC carry data")
    add("--adc-bits", type=int, default=1, choices=(1, 2, 3, 4))
    add(
        "--option",
        **many,
        metavar="NAME=VALUE",
        help="the detector's options, as in max_iterations=50",
    )
    add("--device", default="cpu")
    return parser


def _detector(arguments: argparse.Namespace, frames: FrameFile) -> Any:
    options = {name: _value(text) for name, text in pairs("--option", arguments.option).items()}
    options |= {
        "qam": arguments.qam,
        "adc_bits": arguments.adc_bits,
        "data_tones": frames.data_tones,
    }
    name = arguments.detector
    if name in registry.CLASSICAL or not (
        Path(name).suffix or Path(name).is_dir() or name in models.shipped_models()
    ):
        return registry.detector(name, **options)
    return models.load(name, **options)


def _value(text: str) -> Any:
    value = yaml.safe_load(text)
    try:
        return float(value) if isinstance(value, str) else value  # YAML takes 1e-3 for a string
    except ValueError:
        return value


@torch.no_grad()
def detect(arguments: argparse.Namespace) -> None:
    output, device = arguments.output, device_from(arguments.device)
    if output.exists() and output.samefile(arguments.file):
        raise ValueError("--output is the input file: choose another name")
    if output.exists() and not arguments.overwrite:
        raise FileExistsError(f"{output} exists: choose another --output, or pass --overwrite")
    given = {f.name: getattr(arguments, f.name) for f in dataclasses.fields(Conventions)}
    given.update({key: pairs(f"--{key}", given[key]) for key in ("names", "axes")})
    conventions = Conventions(**given)
    counts: Counter[str] = Counter()
    with open_arrays(arguments.file) as arrays:
        frames = FrameFile(arrays, conventions)
        require_memory(4 * frames.frame_bytes, "One frame of this file", "Check --axes.")
        detector = _detector(arguments, frames).to(device)
        tones = slice(None) if frames.data_tones is None else frames.data_tones
        with (
            writing(output, frames.lead) as append,
            tqdm(total=frames.frames, unit="frame", desc="Detecting") as bar,
        ):
            for first, q, h, noise_var, step, sent in frames.chunks():
                q, h = q.to(device), h.to(device)
                try:
                    result = detector(q, h, noise_var, adc_step=step)
                except ValueError as error:
                    raise ValueError(
                        f"{error} (counting frames from {first})" if first else error
                    ) from error
                verdict = misfit(detector, q, h, noise_var, step)
                counts.update(
                    frames=verdict.numel(),
                    weak=int((verdict < 0).sum()),
                    strong=int((verdict > 0).sum()),
                )
                found = {name: getattr(result, name) for name in ("symbols", "bits", "llr")}
                append(
                    {
                        k: frames.to_file(k, v.cpu()).numpy()
                        for k, v in found.items()
                        if v is not None
                    }
                )
                if sent is not None:
                    wrong = (result.bits.cpu() != sent)[..., tones, :]
                    counts.update(bits=wrong.numel(), errors=int(wrong.sum()))
                bar.update(len(q))
    print(
        f"Wrote {output}: {counts['frames']} frame(s) of {frames.antennas} antennas, "
        f"{frames.users} user(s) and {frames.subcarriers} subcarriers."
    )
    _report(counts)


def _report(counts: Counter[str]) -> None:
    if counts["bits"]:
        print(
            f"BER {counts['errors'] / counts['bits']:.3e} ({counts['errors']} errors in "
            f"{counts['bits']} bits)"
        )
    causes = {
        "weak": "q does not fit the channel: it shows far less signal than h and the "
        "noise level imply. "
        "Check --centred, --axes, --unit-energy, the noise level, and whether h is conjugated "
        "or from other frames",
        "strong": "q does not fit the noise level: it shows far more signal than that allows. "
        "h must be the unnormalised DFT of the taps, and sigma is per real dimension",
    }
    for key, cause in causes.items():
        if counts[key]:
            print(
                f"warning: in {counts[key]} of {counts['frames']} frame(s), {cause}.",
                file=sys.stderr,
            )


def main(argv: Sequence[str] | None = None) -> None:
    with short_errors():
        detect(_parser().parse_args(argv))


if __name__ == "__main__":
    main()
