"""The parts of `omod-detect`: its options, its receiver, and what it writes and prints."""

import argparse
import math
import re
import sys
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from omod_torch.cli.values import add_constellation, add_own_class, new_parser, pairs, parse_value
from omod_torch.io.data.array import Array, find
from omod_torch.io.data.conventions import Q_FORMATS, ROLES, Conventions
from omod_torch.io.data.frames import Chunk
from omod_torch.io.data.layout import LETTERS
from omod_torch.io.data.link_values import OURS
from omod_torch.io.models.store import receiver
from omod_torch.link.constellation import alphabet
from omod_torch.receivers.reception import Reception
from omod_torch.runtime import mismatch

FOR_PILOTS = ("taps", "gain", "pilot_symbols")
FOR_RECORDINGS = ("slot_symbols", "antennas", "max_offset", "false_alarms", "picture")
_MANY: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}


def whole_numbers(text: str) -> int | list[int]:
    """One, or several with commas, semicolons or spaces between them, and perhaps in brackets."""
    found = [int(part) for part in re.split(r"[\s,;]+", text.strip("[]() ,"))]
    return found[0] if len(found) == 1 else found


def parser() -> argparse.ArgumentParser:
    made = new_parser("omod-detect", "Detect the frames in a file, or decode a radio's recording.")
    add = made.add_argument
    add("file", type=Path, nargs="+", help="with q, h or taps or pilots, and the noise's variance")
    add_constellation(made, required=True)
    add("--detector", default="ep", help="a name, a shipped model or a model file (default: ep)")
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
    levels = "codes: ±1±1j, or odd integers with --adc-bits; samples: take signs; the others: bits"
    add("--q-format", choices=Q_FORMATS, default="codes", help=levels)
    add("--centred", "--centered", action="store_true", help="tones in fftshift order, in and out")
    add("--unit-energy", action="store_true", help="h, pilots and symbols are for unit energy")
    prefix = "before each symbol; in a recording also one for each of a slot, as in 20,16,16"
    add("--cyclic-prefix", type=whole_numbers, metavar="SAMPLES", help=prefix)
    add("--raw", metavar="TYPE", help="of bare interleaved I and Q: ci8, cu8, ci16_le, cf32_le...")
    add("--skip", type=int, default=0, metavar="SAMPLES", help="leave out a capture's first ones")
    add("--subcarriers", type=int, metavar="W", help="for a capture whose channel is given as taps")
    tones = "only so many carry data, DC included: 52 are -26 to 25. Or put data_tones in the file"
    add("--data-tones", type=int, metavar="COUNT", help=tones)
    add("--adc-bits", type=int, default=1, choices=(1, 2, 3, 4))


def _add_slots(made: argparse.ArgumentParser) -> None:
    add = made.add_argument_group("pilots in place of h").add_argument
    add("--taps", type=int, help="the channel's length; more are added where they show")
    add("--gain", type=float, help="the mean of |h|²; by default noise_var sets the scale of h")
    places = "in the slot, from 0; by default spread evenly"
    add("--pilot-symbols", type=whole_numbers, nargs="+", metavar="PLACE", help=places)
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


_USUAL_TAPS = 24
_LONGEST_LIST = 10**6  # entries of a setting in a file


class Settings:
    """Numbers that an option or else the file may give.

    Attributes:
        used: the arrays that gave one.
    """

    def __init__(self, arguments: argparse.Namespace, arrays: Mapping[str, Array]) -> None:
        self.arguments, self._arrays, self.used = arguments, arrays, list[Array]()

    def __getitem__(self, name: str) -> Any:
        """One number, a list of several, or None."""
        if (given := getattr(self.arguments, name)) is None:
            if (array := find(self._arrays, name)) is None:
                return None
            if math.prod(array.shape) > _LONGEST_LIST:
                raise ValueError(f"{array.name} {list(array.shape)} is too large for {flag(name)}")
            self.used.append(array)
            given = array.read().flatten().tolist()
        values = np.hstack(given).tolist() if isinstance(given, list) else [given]
        return values[0] if len(values) == 1 else values


class Slots:
    """The whole receiver, with what the options and the file leave open filled in.

    Args:
        pilots: `[P, N, W]` of one slot.
        longest: the most taps that are taken by default.
    """

    def __init__(
        self, settings: Settings, options: dict[str, Any], pilots: Tensor, longest: float = math.inf
    ) -> None:
        arguments = settings.arguments
        if arguments.detector != "ep" or arguments.cls:
            which = "--class" if arguments.cls else "--detector"
            name = arguments.cls or arguments.detector
            raise ValueError(f"{name} needs h, and the file has only pilots: drop {which}")
        given: dict[str, Any] = {name: options.get(name) for name in FOR_PILOTS}
        for name, value in given.items():
            if value is not None and getattr(arguments, name) is not None:
                raise ValueError(f"{flag(name)} and --option {name} are both given: drop one")
        given = {name: settings[name] if value is None else value for name, value in given.items()}
        _, users, size = pilots.shape
        energy = float(pilots[pilots != 0].abs().square().mean())
        if abs(energy - 1) < 0.05 and alphabet(arguments.qam).energy > 1:
            text = "The pilots have the energy 1, and the data more. If both have 1, pass"
            warnings.warn(f"{text} --unit-energy.", stacklevel=2)
        if given["taps"] is None:
            room = int((pilots != 0).any(1).sum()) // users
            given["taps"] = max(1, min(room, size // 2, max(_USUAL_TAPS, size // 14), longest))
        self.has_gain = given["gain"] is not None
        given["gain"] = given["gain"] if self.has_gain else 1.0
        self.receiver = receiver(**(options | given))

    def levels(
        self, noise_var: Tensor | None, adc_step: Tensor | None, thresholds: bool
    ) -> dict[str, Any]:
        """What the receiver is told. All are in the units of h, which only a gain can give."""
        if thresholds and not self.has_gain:
            raise ValueError("Thresholds have the units of h s: pass --gain, the mean of |h|²")
        if not self.has_gain and adc_step is not None and self.receiver.adc_bits > 1:
            warnings.warn("adc_step is not used: it means something only with --gain", stacklevel=2)
        return {"noise_var": noise_var, "adc_step": adc_step} if self.has_gain else {}

    def rescale(self, result: Reception, noise_var: Tensor | None) -> None:
        """Without a gain, `noise_var [B or 1]` sets the scale of h."""
        if self.has_gain or noise_var is None or not noise_var.all():
            return
        learned = result.calibration
        assert learned is not None and result.h is not None and result.error_var is not None
        ratio = noise_var.to(learned.noise_var)[:, None] / learned.noise_var
        result.h = result.h * ratio.sqrt()[..., None, None]
        result.error_var = result.error_var * ratio[:, 0]
        learned.offset = learned.offset * ratio.sqrt()[..., None]
        learned.noise_var = learned.noise_var * ratio

    def __call__(self, chunk: Chunk, device: Any) -> Reception:
        assert chunk.pilots is not None
        signals = [x.to(device) for x in (chunk.q, *chunk.pilots)]
        noise_var, step = (x if x is None else x.mean(1) for x in (chunk.noise_var, chunk.adc_step))
        levels = self.levels(noise_var, step, bool(chunk.thresholds))
        result = self.receiver.to(device)(*signals, **levels, **chunk.thresholds)
        self.rescale(result, noise_var)
        return result


_BROKEN = 0.2
PER_SLOT = ("h", "error_var", "start", "carrier_offset", "clock_error_ppm", "snr_db")


def outputs(result: Any, conventions: Conventions) -> dict[str, np.ndarray]:
    """The arrays of a result `[B, T, ...]`. Those `PER_SLOT` have `[B, 1, ...]`."""
    given = {name: getattr(result, name, None) for name in ("symbols", "bits", "llr", "h")}
    found = {k: conventions.to_file(k, v) for k, v in given.items() if v is not None}
    for name in ("suspect", "silent"):
        if (marks := getattr(result, name, None)) is not None:
            found[name] = marks.to(torch.int8)
    if (learned := getattr(result, "calibration", None)) is not None:
        learned = learned.map(lambda x: x.expand(*result.bits.shape[:2], *x.shape[2:]))
        found |= dict(zip(("flip_rate", "offset", "learned_noise_var"), learned, strict=True))
    for name in PER_SLOT:
        if (values := found.get(name, getattr(result, name, None))) is not None:
            found[name] = values[:, None]
    return {name: values.cpu().numpy() for name, values in found.items()}


def sizes_of(file: Any) -> str:
    return f"{file.antennas} antennas, {file.users} user(s) and {file.subcarriers} subcarriers"


class Summary:
    """Counts frames, broken antennas, and bit errors under each labelling of what was sent."""

    def __init__(self, data_tones: Tensor | None) -> None:
        self.frames, self._tones = 0, slice(None) if data_tones is None else data_tones
        self._faults, self._errors, self._bits = Counter[int](), Counter[str](), Counter[str]()

    def add(self, result: Any, sent: Mapping[str, Tensor]) -> None:
        self.frames += result.bits.shape[:2].numel()
        if (learned := getattr(result, "calibration", None)) is not None:
            broken = (learned.flip_rate > _BROKEN).expand(*result.bits.shape[:2], -1)
            self._faults.update(broken.nonzero()[:, -1].tolist())
        for labelling, bits in sent.items():
            wrong = (result.bits.cpu() != bits)[..., self._tones, :]
            self._errors[labelling] += int(wrong.sum())
            self._bits[labelling] += wrong.numel()

    def print_errors(self) -> None:
        """Bits and indices mean a point only under a labelling. A wrong one gives a BER of 0.5."""
        errors, bits = self._errors, self._bits
        if not (rates := {k: errors[k] / n for k, n in bits.items() if n == max(bits.values())}):
            return
        best = min(rates, key=rates.__getitem__)
        if OURS in rates and rates[best] > 0.8 * rates[OURS] - 2 / bits[OURS] ** 0.5:
            best = OURS
        print(f"BER {rates[best]:.3e} ({errors[best]} errors in {bits[best]} bits)")
        if best != OURS:
            print(
                f"The file labels what was sent as {best} does. The BER, and the bits and LLRs "
                f"that were written, use the labels of {OURS}; the symbols are the same in both."
            )

    def print_doubts(self, causes: Counter[int], hint: str) -> None:
        """`hint` names the options that may mend frames which do not fit their channel."""
        broken = sorted(m for m, frames in self._faults.items() if 2 * frames > self.frames)
        if broken and not causes:
            text = f"Antennas with over {_BROKEN:.0%} wrong signs in most frames, counted from 0:"
            print(text, broken)
        for cause, frames in causes.items():
            mend = f" The options {hint} mend some of these." * (cause in (1, mismatch.MISTIMED))
            text = f"in {frames} of {self.frames} frame(s), {mismatch.CAUSES[cause]}.{mend}"
            print("warning:", text, file=sys.stderr)
