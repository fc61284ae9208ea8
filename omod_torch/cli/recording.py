"""`omod-detect` on a recording: it finds and receives the slots, with a line and a picture."""

import math
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from omod_torch.cli.detection import (
    PER_SLOT,
    Settings,
    Slots,
    Summary,
    detector_options,
    outputs,
    sizes_of,
)
from omod_torch.guards import choice, integer, new_figure, numeric, progress_bar
from omod_torch.io.data.detections import writing
from omod_torch.io.data.recordings import RecordingFile, Stretch, Thresholds
from omod_torch.io.files import atomic
from omod_torch.receivers.reception import StreamReception
from omod_torch.receivers.search import NO_SLOT, StreamWarning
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
            symbols = _slot_symbols(settings, file, prefix)
            self.options = {"symbols": symbols, "cyclic_prefix": prefix}
            self.data_symbols = symbols - len(file.pilots)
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
        options = self.options | own | {"carrier": stretch.carrier}
        for slot in self.slots.receiver.slots_in(stretch, self.pilots, **options):
            assert slot.start is not None
            slot.start += stretch.first_in_file
            noise_var = self.file.noise_var
            self.slots.rescale(slot, None if noise_var is None else noise_var[0])
            yield slot

    def run(self) -> None:
        file, output, count = self.file, self.arguments.output, 0
        data, summary = self.data_symbols, Summary(file.counted)
        if gaps := file.samples.gaps:
            text = f"The recording has {len(gaps)} gap(s), the first at sample {gaps[0].at}."
            warnings.warn(f"{text} Each stretch is searched alone.", StreamWarning, stacklevel=2)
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
            if self.picture:
                self.picture.save()
            if not count:
                raise ValueError(f"{NO_SLOT} Check {_HINT}; also --max-offset and --antennas.")
        print(f"Wrote {output}: {count} slot(s) of {data} data symbols, {sizes_of(file)}.")
        if file.sent_shape and (sent := math.prod(file.sent_shape)) not in (data, count * data):
            print(f"No BER: what was sent has {sent} symbols, and {count * data} were found.")
        else:
            summary.print_errors()
        summary.print_doubts(causes, _HINT)
        if causes and file.grid:
            print("Check too that pilots and modulation_order are what was sent.", file=sys.stderr)


_COLUMNS, _CELLS = 2000, 160  # of the search's curve, and along each axis of the constellation


class Picture:
    """Holds the same few numbers for a recording of any length."""

    def __init__(self, path: Path, file: RecordingFile) -> None:
        choice("format of --picture", path.suffix.lower(), (".png", ".pdf", ".svg"))
        self.path, self.tones, self.edge = path, file.counted, 1.3 * file.constellation.bound
        self.samples = file.samples.shape[0]
        self.width = -(-self.samples // _COLUMNS)
        self.peaks = torch.full((-(-self.samples // self.width),), -torch.inf)
        self.counts, self.suspect = torch.zeros(_CELLS, _CELLS), dict[int, bool]()

    def _column(self, sample: Any) -> Tensor:
        return (torch.as_tensor(sample) // self.width).clamp(0, len(self.peaks) - 1)

    def add_search(self, first: int, scores: Tensor) -> None:
        columns = self._column(first + torch.arange(len(scores)))
        self.peaks.scatter_reduce_(0, columns, scores.float().cpu(), "amax")

    def add_slot(self, slot: Any) -> None:
        column, symbols = int(self._column(int(slot.start))), slot.estimate.cpu()
        self.suspect[column] = self.suspect.get(column, False) or bool(slot.suspect.any())
        symbols = symbols if self.tones is None else symbols[..., self.tones]
        points = torch.view_as_real(symbols.flatten()).float()
        self.counts += torch.histogramdd(points, [_CELLS] * 2, range=[-self.edge, self.edge] * 2)[0]

    def save(self) -> None:
        figure = new_figure(10, 3.6)
        search, plane = figure.subplots(1, 2, width_ratios=(2, 1))
        search.plot(self.width * torch.arange(len(self.peaks)), self.peaks, linewidth=0.8)
        search.axhline(0, color="grey", linewidth=0.8)
        for doubted, mark, label in ((False, "gv", "slot"), (True, "rx", "suspect slot")):
            if at := [self.width * k for k, is_so in self.suspect.items() if is_so == doubted]:
                top = search.get_xaxis_transform()
                search.plot(at, [0.97] * len(at), mark, transform=top, label=label)
        if self.suspect:
            search.legend(loc="center right")
        search.margins(y=0.12)
        search.set(xlabel="Sample", ylabel="Correlation above its threshold", title="The search")
        shown = self.counts.T.log1p().numpy()
        plane.imshow(shown, origin="lower", extent=(-self.edge, self.edge) * 2, cmap="Blues")
        plane.set(xlabel="I", ylabel="Q", title="The symbols' soft estimates")
        with atomic(self.path) as temporary:
            figure.savefig(temporary, dpi=130)
