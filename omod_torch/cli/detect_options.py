"""The options of `omod-detect`."""

import argparse
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from omod_torch.cli.arguments import (
    add_constellation,
    add_own_class,
    new_parser,
    pairs,
)
from omod_torch.cli.values import parse_value
from omod_torch.io.data.conventions import Q_FORMATS
from omod_torch.io.data.layout import LETTERS
from omod_torch.io.data.roles import ROLES

FOR_PILOTS = ("taps", "gain", "pilot_symbols")
FOR_RECORDINGS = ("slot_symbols", "antennas", "max_offset", "false_alarms", "picture")
_MANY: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}


def whole_numbers(text: str) -> int | list[int]:
    """One, or several with commas, semicolons or spaces between them, and perhaps in brackets."""
    found = [int(part) for part in re.split(r"[\s,;]+", text.strip("[]() ,"))]
    return found[0] if len(found) == 1 else found


def parser() -> argparse.ArgumentParser:
    made = new_parser(
        "omod-detect",
        "Detect the frames in NumPy, torch, HDF5 or MATLAB files, or find and receive "
        "the slots of a radio's recording.",
    )
    add = made.add_argument
    add(
        "file",
        type=Path,
        nargs="+",
        help="together they hold q, h or taps or pilots, the noise, and perhaps what was sent",
    )
    add_constellation(made, required=True)
    add(
        "--detector",
        default="ep",
        help="a detector's name, a shipped model's name or a model file (default: ep)",
    )
    add_own_class(made)
    add("--output", type=Path, required=True, help="a .npz or .mat file for symbols, bits and llr")
    add("--overwrite", action="store_true", help="replace the output if it exists")
    add("--option", **_MANY, metavar="NAME=VALUE", help="the detector's, as in max_iterations=50")
    add("--device", default="auto", help="auto takes a GPU if there is one")
    _add_conventions(made.add_argument_group("how the file differs").add_argument)
    _add_slots(made)
    return made


def _add_conventions(add: Any) -> None:
    add("--names", **_MANY, metavar="ROLE=NAME", help=f"the file's names for {', '.join(ROLES)}")
    add("--axes", **_MANY, metavar="ROLE=ORDER", help=f"axis orders, as in h=WMNB. {LETTERS}")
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
        help="h or the pilots are for unit-energy symbols, and so are the symbols in and out",
    )
    add(
        "--cyclic-prefix",
        type=whole_numbers,
        metavar="SAMPLES",
        help="before each symbol; in a recording also one for each of a slot, as in 20,16,16",
    )
    add(
        "--raw",
        metavar="TYPE",
        help="of files with bare interleaved I and Q: ci8, cu8, ci16_le, cf32_le, ...",
    )
    add("--skip", type=int, default=0, metavar="SAMPLES", help="leave out a capture's first ones")
    add("--subcarriers", type=int, metavar="W", help="for a capture whose channel is given as taps")
    add(
        "--data-tones",
        type=int,
        metavar="COUNT",
        help="only this many tones carry data, DC included: 52 are -26 to 25. For others, put a "
        "mask data_tones in the file",
    )
    add("--adc-bits", type=int, default=1, choices=(1, 2, 3, 4))


def _add_slots(made: argparse.ArgumentParser) -> None:
    add = made.add_argument_group("pilots in place of h").add_argument
    add("--taps", type=int, help="the channel's length; more are added where they show")
    add("--gain", type=float, help="the mean of |h|²; by default noise_var sets the scale of h")
    add(
        "--pilot-symbols",
        type=whole_numbers,
        nargs="+",
        metavar="PLACE",
        help="in the slot, from 0; by default spread evenly",
    )
    add = made.add_argument_group("a recording: pilots, and an unbroken q").add_argument
    add("--slot-symbols", type=int, metavar="COUNT", help="pilots included; by default 14")
    add("--antennas", type=int, metavar="M", help="that a raw file holds in turn")
    add("--max-offset", type=float, metavar="TONES", help="of the carrier; by default 0.5")
    add("--false-alarms", type=float, metavar="RATE", help="for each sample; by default 1e-7")
    add("--picture", type=Path, help="a .png, .pdf or .svg of the search and the constellation")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def refuse(arguments: argparse.Namespace, names: Iterable[str], meant_for: str) -> None:
    """The options `names` would have no effect on this file."""
    for name in names:
        if getattr(arguments, name) is not None:
            raise ValueError(f"{flag(name)} is for {meant_for}")


def detector_options(arguments: argparse.Namespace, data_tones: Any) -> dict[str, Any]:
    """The link, and `--option`. Defaults are left out: a user's own detector need not take them."""
    options = {name: parse_value(x) for name, x in pairs("--option", arguments.option).items()}
    for name in {"qam", "adc_bits", "data_tones"} & options.keys():
        raise ValueError(f"{name} describes the file too: pass {flag(name)}, not --option")
    options["qam"] = arguments.qam
    options |= {} if arguments.adc_bits == 1 else {"adc_bits": arguments.adc_bits}
    return options | ({} if data_tones is None else {"data_tones": data_tones})
