"""`omod-detect` on a recording: it finds the slots, receives them, and prints a line for each."""

import math
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from torch import Tensor

from omod_torch.cli.detect_options import detector_options
from omod_torch.cli.detected import PER_SLOT, Summary, outputs
from omod_torch.cli.recording_picture import Picture
from omod_torch.cli.slots import Settings, Slots
from omod_torch.guards.arguments import integer, numeric
from omod_torch.guards.environment import progress_bar
from omod_torch.io.data.detections import writing
from omod_torch.io.data.recordings import RecordingFile, Stretch, Thresholds
from omod_torch.receivers.reception import StreamReception
from omod_torch.receivers.recording import NO_SLOT, StreamWarning
from omod_torch.runtime import mismatch

_USUAL_SYMBOLS = 14  # 5G's
_FEWEST_TAPS = 8  # by default, where the prefix is shorter: a path between samples needs as many
_HEADING = "slot      start  SNR (dB)  clock (ppm)  suspect  carrier offsets (tones)"
_HINT = "--slot-symbols, --pilot-symbols, --data-tones, --centred and --unit-energy"


def _slot_symbols(settings: Settings, file: RecordingFile, prefix: Any) -> int:
    """As stated; or as the prefixes, what was sent, or a recording of just one slot show."""
    if (stated := settings["slot_symbols"]) is not None:
        return integer("--slot-symbols", stated)
    if isinstance(prefix, list):
        return len(prefix)
    if len(file.sent_shape) == 2:
        return file.sent_shape[1] + len(file.pilots)
    period = file.subcarriers + integer("--cyclic-prefix", prefix, 0)
    whole, spare = divmod(file.samples.shape[0] - file.skip, period)
    alone = not spare and len(file.pilots) < whole < 2 * _USUAL_SYMBOLS
    symbols = whole if alone else _USUAL_SYMBOLS
    print(f"A slot is taken to have {symbols} symbols. If it has not, pass --slot-symbols.")
    return symbols


def _line(number: int, slot: Any) -> str:
    offsets = " ".join(f"{offset:+.3f}" for offset in slot.carrier_offset[0].tolist())
    clock, suspect = round(float(slot.clock_error_ppm)), "yes" if slot.suspect.any() else "no"
    where = f"{number:4} {int(slot.start):10} {float(slot.snr_db):9.1f}"
    return f"{where} {clock:12}  {suspect:7}  {offsets}"


class RecordingJob:
    def __init__(self, settings: Settings, file: RecordingFile, device: str) -> None:
        self.file, self.arguments = file, settings.arguments
        if (prefix := settings["cyclic_prefix"]) is None:
            raise ValueError("A recording needs --cyclic-prefix, in samples; 0 if it has none")
        options = detector_options(self.arguments, file.data_tones)
        longest = max(_FEWEST_TAPS, int(numeric("cyclic_prefix", prefix).real.median()))
        self.slots = Slots(settings, options, file.pilots, longest)
        self.slots.receiver.to(device)
        self.pilots: Any = file.pilots.to(device)
        self.options: dict[str, Any] = {}
        if file.grid is None:
            self.options = {
                "symbols": _slot_symbols(settings, file, prefix),
                "cyclic_prefix": prefix,
            }
            self.data_symbols = self.options["symbols"] - len(file.pilots)
        else:
            self.pilots = replace(file.grid, known=self.pilots, cyclic_prefix=prefix)
            self.data_symbols = int(file.grid.modulation_order.flatten(1).any(1).sum())
        search = {name: getattr(self.arguments, name) for name in ("max_offset", "false_alarms")}
        self.options |= {name: value for name, value in search.items() if value is not None}
        self.options |= self.slots.levels(file.noise_var, file.adc_step, bool(file.thresholds))
        self.picture = self.arguments.picture and Picture(self.arguments.picture, file)

    def _slots_in(self, stretch: Stretch, bar: Any) -> Iterator[StreamReception]:
        def watch(first: int, scores: Tensor) -> None:
            reached = stretch.first_in_file + min(max(first + len(scores), 0), stretch.shape[1])
            bar.update(reached - bar.n)
            if self.picture:
                self.picture.add_search(stretch.first_in_file + first, scores)

        own: Any = {"watch": watch, "thresholds": self.file.thresholds and Thresholds(stretch)}
        found = self.slots.receiver.slots_in(
            stretch, self.pilots, **self.options | own, carrier=stretch.carrier
        )
        for slot in found:
            assert slot.start is not None
            slot.start += stretch.first_in_file
            noise_var = self.file.noise_var
            self.slots.rescale(slot, None if noise_var is None else noise_var[0])
            yield slot

    def run(self) -> None:
        file, output, count = self.file, self.arguments.output, 0
        data, summary = self.data_symbols, Summary(file.counted)
        if gaps := file.samples.gaps:
            warnings.warn(
                f"The recording has {len(gaps)} gap(s), the first at sample {gaps[0].at}. The "
                "stretches between them are searched one by one.",
                StreamWarning,
                stacklevel=2,
            )
        with (
            writing(output, (-1, data), dict.fromkeys(PER_SLOT, (-1,))) as append,
            progress_bar(True, "Detecting", file.samples.shape[0], "sample") as bar,
            mismatch.collected() as causes,
        ):
            for slot in (slot for part in file.stretches() for slot in self._slots_in(part, bar)):
                bar.write(f"{_HEADING}\n" * (not count) + _line(count, slot), sys.stdout)
                append(outputs(slot, file.conventions))
                summary.add(slot, file.sent(count, data))
                if self.picture:
                    self.picture.add_slot(slot)
                count += 1
            if not count:
                if self.picture:
                    self.picture.save()
                raise ValueError(NO_SLOT + " The options are " + _HINT + ", and --max-offset.")
        print(
            f"Wrote {output}: {count} slot(s) of {data} data symbols, {file.antennas} antennas, "
            f"{file.users} user(s) and {file.subcarriers} subcarriers."
        )
        if file.sent_shape and (sent := math.prod(file.sent_shape)) not in (data, count * data):
            print(f"No BER: what was sent has {sent} symbols, and {count * data} were found.")
        else:
            summary.print_errors()
        summary.print_doubts(causes, _HINT)
        if causes and file.grid:
            print("Check too that pilots and modulation_order are what was sent.", file=sys.stderr)
        if self.picture:
            self.picture.save()
