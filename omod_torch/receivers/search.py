"""An unbroken stream of the ADC's outputs, and the search for slots in it."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from omod_torch.guards import number, require_memory, tensor
from omod_torch.link.adc import UNIT_STEP, centred, constant
from omod_torch.link.random import random_bits
from omod_torch.receivers.inputs import check_codes
from omod_torch.receivers.layout import StreamLayout
from omod_torch.receivers.linearised import spectra
from omod_torch.steps.phases import squares

NO_MASK = (
    "The pilots leave a band of tones empty, and all tones are taken to carry data. If that is a "
    "guard band, pass data_tones."
)
NO_SLOT = (
    "No slot was found, and the cause is not known. The search needs the pilots as they were sent "
    "(DC first), their pilot_symbols and cyclic_prefix, W samples a symbol, I and Q in that order, "
    "and a carrier that is off by no more than max_offset."
)


class StreamWarning(UserWarning):
    """A recording holds no slot, or one that is cut off, or does not fit what was said of it.

    Examples:
        >>> import warnings, omod_torch as omod
        >>> warnings.simplefilter("error", omod.StreamWarning)
    """


def warn(text: str) -> None:
    warnings.warn(text, StreamWarning, stacklevel=3)


class Recording:
    """Reads `signs [M, samples]` in pieces, and makes up noise beyond their ends.

    They may be anything that has a `shape` and takes slices, such as a `numpy.memmap`. If they
    are a part of a file, their attribute `first_in_file` lets a warning count as the file does.
    `thresholds [M, period]` are read in the same way, and repeat from the first sample on.
    `levels` are the ADC's input power and step, by which `centred` allows for them.

    Attributes:
        skews: `[M]` by how many samples each antenna lags, which reading undoes; `stream.py` sets
            it.
    """

    def __init__(
        self, signs: Any, adc_bits: int, like: Tensor, thresholds: Any, levels: tuple[float, float]
    ) -> None:
        self.signs, self.adc_bits, self.like, self.levels = signs, adc_bits, like, levels
        self.skews: Tensor | None = None
        self.antennas, self.samples = signs.shape
        self.first_in_file = getattr(signs, "first_in_file", 0)
        self._thresholds, shape = thresholds, list(getattr(thresholds, "shape", []))
        if thresholds is not None and (len(shape) != 2 or shape[0] != self.antennas or 0 in shape):
            raise ValueError(
                f"thresholds must be [{self.antennas}, samples] like the signs, or with fewer "
                f"samples a pattern that repeats, such as [{self.antennas}, 1]; got {shape}"
            )
        self.thresholds(0, 1)  # for its checks

    def __call__(self, first: int, stop: int) -> Tensor:
        return self._aligned(self._codes, first, stop)

    def thresholds(self, first: int, stop: int) -> Tensor | None:
        return None if self._thresholds is None else self._aligned(self._pattern, first, stop)

    def centred(self, first: int, stop: int) -> Tensor:
        """The ADC outputs, less what the thresholds alone would give."""
        return centred(self(first, stop), self.thresholds(first, stop), *self.levels, self.adc_bits)

    def _aligned(self, read: Callable[[int, int], Tensor], first: int, stop: int) -> Tensor:
        if self.skews is None:
            return read(first, stop)
        least, time = int(self.skews.min()), torch.arange(stop - first, device=self.like.device)
        x = read(first + least, stop + int(self.skews.max()))
        return x.gather(1, (self.skews - least)[:, None] + time)

    def _pattern(self, first: int, stop: int) -> Tensor:
        at = torch.arange(first, stop) % self._thresholds.shape[1]
        low = int(at.min())
        read = tensor("thresholds", self._thresholds[:, low : int(at.max()) + 1])
        return constant("thresholds", read[:, at - low], (self.antennas, len(at)), self.like)

    def _codes(self, first: int, stop: int) -> Tensor:
        low, high = (min(max(at, 0), self.samples) for at in (first, stop))
        q = self.like.new_zeros(self.antennas, 0)
        if low < high:
            q = tensor("signs", self.signs[:, low:high]).detach()
            check_codes("signs", q, self.adc_bits)
            q = q.to(self.like).resolve_conj()
        if high - low == stop - first:
            return q
        bits = random_bits((self.antennas, stop - first, 2), torch.Generator().manual_seed(0))
        padded = torch.view_as_complex(1 - 2 * bits.float()).to(self.like)
        padded[:, max(low - first, 0) :][:, : high - low] = q
        return padded


def relative_step(q: Tensor, adc_bits: int) -> float:
    """The ADC's step, over the best one for the Gaussian input that gave the outputs `q`.

    With the step Δ in standard deviations, E|code| = 1 + 4 Σ_k Q(k Δ) over the thresholds k Δ > 0.
    """
    if adc_bits == 1:
        return 1.0
    ratios = torch.logspace(-1.5, 1, 500)
    thresholds = UNIT_STEP[adc_bits] * ratios[:, None] * torch.arange(1, 2 ** (adc_bits - 1))
    expected = 1 + 4 * torch.special.ndtr(-thresholds).sum(1)
    return float(ratios[(expected - float(torch.view_as_real(q).abs().mean())).abs().argmin()])


Watch = Callable[[int, Tensor], object]
"""Is shown a sample's number, and from there on the pilots' correlation energy E less its
threshold."""

# Standard deviations of E in white noise. It passes one window in 1,000, which only saves time:
# the test that follows asks for more than 5.
_CANDIDATE = 3.0
# Between the offsets that are searched, in tones: a quarter of a tone loses 0.9 dB.
_SPACING = 0.5
# What the test adds to the searched offset: a twelfth of a tone loses 0.1 dB.
_FINER = (-1 / 6, 0.0, 1 / 6)
# Half of a larger array gives the candidates, which need less than half of the test's deviations.
_FEW_ANTENNAS = 32
_OVERLAP = "The pilots also show near sample {}. A stronger slot overlaps them, so none is taken."


class Found(NamedTuple):
    score: float
    """E less its threshold. It comes first, so that candidates sort by it."""
    start: int
    """Such that the channel lies within the search's window of delays."""
    offset: float
    """In tones; coarse."""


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
        places = sent.nonzero()[:, 0], which.to(sent.device)
        self._uses.index_put_(places, energy.new_ones(()), accumulate=True)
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
            found = [(t, int(tones[half + t])) for t in peaks.nonzero()[:, 0].tolist()]
            yield [Found(float(middle[t]), first + t, self._offsets[k]) for t, k in found]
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

    def slots(self, cut: Callable[[Found], Any]) -> Iterator[Any]:
        """What `cut` makes of each, which has a `length`. It is also given some that overlap."""
        layout, length = self.layout, self.layout.length
        margin = min(2 * layout.window, layout.size // 2)
        pilots = layout.pilot_bodies[-1] - layout.pilot_bodies[0] + layout.size
        sidelobes = min(length - margin, pilots + layout.size + max(layout.prefixes))
        waiting: set[Found] = set()
        tested: dict[Found, Found | None] = {}
        cuts: dict[Found, Any] = {}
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
                    warn(_OVERLAP.format(self.first_in_file + peak.start))
                elif peak.start < settled:
                    cuts[peak], done = cuts.get(peak) or cut(tested[peak] or peak), [peak]
                    yield cuts[peak]
            waiting = {peak for peak in waiting if peak.start >= settled}
            tested = {k: x for k, x in tested.items() if k in waiting or k in done}
            cuts = {k: x for k, x in cuts.items() if k in tested}


# Whether the pilots are in some symbols: a test whose rate of false alarms holds in any noise.
#
# With Y the symbols' spectra and x the pilots, the energy that arrives within L delays is
#
#     T = Σ_{w, w'} G[w, w'] K[w, w'],    G = Σ_m Y_m Y_mᴴ,    K = Σ_n conj(x_n) x_nᵀ ⊙ C,
#
# where C[w, w'] = Σ_l exp(2πj (w - w') l / W). Without the pilots, each tone of Y has a phase of
# its own, whatever the noise's colour, the antennas' correlation or the data. The diagonal of B = G
# ⊙ K does not depend on these phases. The rest of T is a quadratic form in them, with a mean of 0
# and the eigenvalues λ. The n phases are taken for a random direction in n dimensions, which has
# the same second moments. Chernoff's bound is then
#
#     ln P(T ≥ t) ≤ min_s -Σ ln(1 - s (λ - t / n)),    0 < s < 1 / (max λ - t / n).

# Tones further apart than a few times W / L add little to T, so B is kept in blocks of this many.
_BLOCK = 64


def _blocks(x: Tensor) -> Tensor:
    """Tones `[P, K, W]` as `[P, blocks, K, tones]`, from the band's lower edge."""
    x, width = torch.fft.fftshift(x, -1), min(_BLOCK, x.shape[-1])
    return pad(x, (0, -x.shape[-1] % width)).unflatten(-1, (-1, width)).transpose(1, 2)


class PilotTest:
    """For `pilots [P, N, W]` that arrive within the delays from 0 to before `window`.

    A short channel stands out more in a short window, so halves and quarters of it are tried too.
    """

    def __init__(self, pilots: Tensor, window: int) -> None:
        x = _blocks(pilots / pilots.norm(dim=2, keepdim=True).clamp_min(1e-20))
        tones, delays = (torch.arange(n, device=x.device) for n in (x.shape[-1], window))
        waves = torch.exp((2j * math.pi / pilots.shape[2]) * tones[:, None] * delays).to(x)
        parts = [
            waves[:, first : first + length]
            for length in {math.ceil(window / share) for share in (1, 2, 4)}
            for first in range(0, window - length + 1, math.ceil(length / 2))
        ]
        self._windows = torch.stack([part @ part.mH for part in parts])
        self._pilots = (x.mH @ x) * (tones[:, None] != tones)
        self._sounded = (x != 0).any(2)

    def evidence(self, tries: Sequence[Tensor]) -> tuple[int, float]:
        """Which of several spectra `[P, M, W]` shows the pilots best; and -ln of the bound on the
        probability that chance gives as much in any of them."""
        products = [(y.mT @ y.conj()) * self._pilots for y in map(_blocks, tries)]
        windows = self._windows.flatten(1).T
        means = (torch.stack([x.sum((0, 1)).flatten() for x in products]) @ windows).real
        powers = torch.stack([squares(x).sum((0, 1)).flatten() for x in products])
        scores = means / (powers @ squares(windows) + 1e-30).sqrt()
        best, window = divmod(int(scores.argmax()), len(self._windows))
        if not scores[best, window] > 1:
            return best, 0.0
        form = products[best] * self._windows[window] / means[best, window]
        values = torch.linalg.eigvalsh(form - torch.diag_embed(self._sounded / self._sounded.sum()))
        s = torch.logspace(-4, 0, 81, device=values.device)[:-1] / values.max().clamp_min(1e-4)
        exponent = torch.log1p(-s[:, None] * values.flatten()).sum(1).max()
        return best, float(exponent) - math.log(scores.numel())
