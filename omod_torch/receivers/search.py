"""Finding the slots in a stream, by the pilots' correlation with the signs.

Signs are a scaled copy of the signal, plus distortion (Bussgang, 1952). The channel is unknown, so
each antenna's correlation with each user's pilot x counts by its energy, over a window of L delays:

    E(t) = Σ_{l < L} Σ_{m, n, p} |Σ_i conj(x_pn[i]) q_m[t + t_p + l + i]|²

This is the likelihood ratio for independent Gaussian taps at low SNR (Kay, 1998). A peak of E above
the level around it is a candidate. The strongest candidates go first to `significance.py`, and a
slot that passes rules out those that overlap it: its sidelobes, and shifts by whole symbols. A
packet that ends early rules out nothing after its end.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d

from omod_torch.guards.arguments import number
from omod_torch.guards.memory import require_memory
from omod_torch.receivers.layout import StreamLayout
from omod_torch.receivers.linearised import spectra
from omod_torch.receivers.recording import Recording, StreamWarning
from omod_torch.receivers.significance import PilotTest

Watch = Callable[[int, Tensor], object]
"""Is shown a sample's number, and E less its threshold for the starts from there on."""

# Standard deviations of E in white noise. It passes one window in 1,000, which only saves time:
# the test that follows asks for more than 5.
_CANDIDATE = 3.0
# Between the offsets that are searched, in tones: a quarter of a tone loses 0.9 dB.
_SPACING = 0.5
# What the test adds to the searched offset: a twelfth of a tone loses 0.1 dB.
_FINER = (-1 / 6, 0.0, 1 / 6)
# Half of a larger array gives the candidates, which need less than half of the test's deviations.
_FEW_ANTENNAS = 32


class Found(NamedTuple):
    score: float
    """E less its threshold. It comes first, so that candidates sort by it."""
    start: int
    """Such that the channel lies within the search's window of delays."""
    offset: float
    """In tones; coarse."""


class Spanned(Protocol):
    @property
    def length(self) -> int:
        """The samples that were sent of the slot."""


Slot = TypeVar("Slot", bound=Spanned)


class Search:
    """Finds the slots of a `recording`, in their order, and holds only a few.

    Args:
        max_offset: the largest carrier offset, in tones. The search's time grows in proportion.
        false_alarms: the probability that a sample of noise or data is taken for a slot's start.
    """

    def __init__(
        self,
        recording: Recording,
        layout: StreamLayout,
        max_offset: float = 0.5,
        false_alarms: float = 1e-7,
        watch: Watch | None = None,
    ) -> None:
        self.read, self.samples, self.layout = recording.centred, recording.samples, layout
        pilots, size, self.watch = layout.pilots, layout.size, watch
        if number("max_offset", max_offset, 0) > size / 2:
            raise ValueError(f"max_offset is in tones, at most {size / 2:g}; got {max_offset}")
        number("The probability false_alarms", false_alarms, 0, above=True, below=1)
        if watch is not None and not callable(watch):
            raise TypeError(f"watch must be a function, got {watch!r}")
        count = max(1, math.ceil(2 * max_offset / _SPACING))
        self._offsets = [_SPACING * (k - (count - 1) / 2) for k in range(count)]
        self._needed = math.log(count / false_alarms)
        self._test = PilotTest(pilots, layout.window)
        shuffled = torch.randperm(recording.antennas, generator=torch.Generator().manual_seed(0))
        self._antennas = shuffled[: max(_FEW_ANTENNAS, len(shuffled) // 2)].to(pilots.device)
        self.first_in_file, self.position = recording.first_in_file, 0
        """The samples that have been searched."""

        # A pilot that several symbols or users send is correlated once.
        energy = pilots.abs().square().sum(2)
        sent, self._lead = energy > 0, min(*[layout.prefixes[k] for k in layout.sounding], size)
        rows = torch.view_as_real(pilots[sent] / energy[sent, None].sqrt())
        rows, which = rows.cpu().unique(dim=0, return_inverse=True)
        self._uses = energy.new_zeros(len(pilots), len(rows))
        self._uses.index_put_(
            (sent.nonzero()[:, 0], which.to(sent.device)), energy.new_ones(()), True
        )
        waves = torch.fft.ifft(torch.view_as_complex(rows).to(pilots), norm="ortho")
        time = torch.arange(-self._lead, size, device=pilots.device)
        tones = energy.new_tensor(self._offsets)[:, None, None]
        self._block = 2 ** math.ceil(math.log2(max(6 * len(time), 1024)))
        need = (count * len(rows) + 4 * recording.antennas) * 16 * self._block
        need += count * len(pilots) * 64 * layout.length
        require_memory(need, "The search", "Lower max_offset.", pilots.device)
        waves = waves[:, time] * torch.exp(2j * math.pi / size * tones * time)
        self._filters = torch.fft.fft(waves, self._block).conj().resolve_conj()
        self._cells = layout.window * float((pilots != 0).sum()) / size

    def _energies(self, first: int) -> Iterator[Tensor]:
        """`[offsets, P, samples]` piece by piece, for bodies that begin from `first` on."""
        hop = self._block - self.layout.size - self._lead
        while True:
            q = self.read(first - self._lead, first - self._lead + self._block)[self._antennas]
            spectrum = torch.fft.fft(q - q.mean(1, keepdim=True))
            found = []
            for response in self._filters.flatten(0, 1):
                parts = torch.view_as_real(torch.fft.ifft(spectrum * response))
                found.append(parts.square_().sum(0).sum(1)[:hop])
            yield self._uses @ torch.stack(found).unflatten(0, self._filters.shape[:2])
            first += hop

    def _scores(self, energy: Tensor, first: int, count: int) -> Tensor:
        """`[offsets, count]` E less its threshold, for the starts from `first` on.

        `energy` begins W samples sooner. A pilot beyond the recording's ends does not count, so a
        slot that is cut off beats a whole one that would explain the same pilots.
        """
        layout, size = self.layout, self.layout.size
        inside = avg_pool1d(energy[..., size:], layout.window, 1)
        sums = energy.cumsum(2)
        around = (sums[..., 2 * size :] - sums[..., : -2 * size]) / (2 * size)
        threshold = 1 + _CANDIDATE / math.sqrt(len(self._antennas) * self._cells)
        starts, total = first + torch.arange(count, device=energy.device), energy.new_zeros(())
        for p, at in enumerate(layout.pilot_bodies):
            excess = inside[:, p, at : at + count] - threshold * around[:, p, at : at + count]
            total = total + excess * self._recorded(starts + at)
        return total

    def _recorded(self, bodies: Tensor) -> Tensor:
        """Whether most of each symbol lies within the recording."""
        middles = bodies + self.layout.size // 2
        return (middles >= 0) & (middles < self.samples)

    def _candidates(self) -> Iterator[list[Found]]:
        """The peaks, piece by piece. Each is the highest within a window's length."""
        size, half, first = self.layout.size, self.layout.window + 2, -self.layout.length
        reach = self.layout.pilot_bodies[-1] + 2 * size + 2 * half
        held = self._uses.new_zeros(len(self._filters), len(self._uses), 0)
        for energy in self._energies(first - half - size):
            held = torch.cat((held, energy), 2)
            if (count := held.shape[2] - reach) <= reach:
                continue
            scores, tones = self._scores(held, first - half, count + 2 * half).max(0)
            middle = scores[half : half + count]
            peaks = (middle > 0) & (middle == max_pool1d(scores[None], 2 * half + 1, 1)[0])
            self.position = min(max(first + count, 0), self.samples)
            if self.watch is not None:
                self.watch(first, middle)
            yield [
                Found(float(middle[t]), first + t, self._offsets[int(tones[half + t])])
                for t in peaks.nonzero()[:, 0].tolist()
            ]
            held, first = held[..., count:], first + count
            if first >= self.samples:
                return

    def confirmed(self, found: Found, antennas: slice = slice(None)) -> Found | None:
        """`found` with a finer offset, if chance does not explain it on these `antennas`."""
        bodies = found.start + self._antennas.new_tensor(self.layout.pilot_bodies)
        q = torch.stack([self.read(at, at + self.layout.size)[antennas] for at in bodies.tolist()])
        q = q * self._recorded(bodies)[:, None, None]
        q = q - q.mean(2, keepdim=True)
        tries = [found.offset + x for x in _FINER]
        best, evidence = self._test.evidence([spectra(q, offset) for offset in tries])
        return found._replace(offset=tries[best]) if evidence > self._needed else None

    def slots(self, cut: Callable[[Found], Slot]) -> Iterator[Slot]:
        """What `cut` makes of each. It is also given candidates that then turn out to overlap."""
        layout, length = self.layout, self.layout.length
        margin = min(2 * layout.window, layout.size // 2)
        pilots = layout.pilot_bodies[-1] - layout.pilot_bodies[0] + layout.size
        sidelobes = min(length - margin, pilots + layout.size + max(layout.prefixes))
        waiting: set[Found] = set()
        tested: dict[Found, Found | None] = {}
        cuts: dict[Found, Slot] = {}
        done: list[Found] = []  # the last slot that was given out

        def reaches(a: Found, b: Found) -> bool:
            """Whether the slot at a still goes on where b begins."""
            if not 0 <= b.start - a.start < length - margin:
                return False
            cuts[a] = cuts.get(a) or cut(tested[a] or a)
            return b.start - a.start < cuts[a].length - margin

        for peaks in self._candidates():
            waiting |= set(peaks)
            seen = self.position - length if self.position < self.samples else math.inf
            slots, inside = list(done), list[Found]()
            for peak in sorted(waiting, reverse=True):
                if peak.start > seen or any(abs(peak.start - x.start) < sidelobes for x in slots):
                    continue
                if peak not in tested:
                    tested[peak] = self.confirmed(peak)
                if tested[peak] is not None:
                    overlaps = any(reaches(x, peak) or reaches(peak, x) for x in slots)
                    (inside if overlaps else slots).append(peak)
            # Two slots ahead, a stronger one has ruled out all that it will.
            settled = seen - 2 * length
            for peak in sorted(slots[len(done) :] + inside, key=lambda x: x.start):
                if peak.start < settled and peak in inside:
                    _warn_of_overlap(self.first_in_file + peak.start)
                elif peak.start < settled:
                    cuts[peak], done = cuts.get(peak) or cut(tested[peak] or peak), [peak]
                    yield cuts[peak]
            waiting = {peak for peak in waiting if peak.start >= settled}
            tested = {k: x for k, x in tested.items() if k in waiting or k in done}
            cuts = {k: x for k, x in cuts.items() if k in tested}


def _warn_of_overlap(start: int) -> None:
    warnings.warn(
        f"The pilots also show near sample {start}, where a stronger slot overlaps them. No slot "
        "is taken there.",
        StreamWarning,
        stacklevel=2,
    )
