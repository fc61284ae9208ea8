"""A picture of the search through a recording, and of the symbols that were received."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from omod_torch.guards.arguments import choice
from omod_torch.guards.environment import new_figure
from omod_torch.io.data.recordings import RecordingFile
from omod_torch.io.files import atomic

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
