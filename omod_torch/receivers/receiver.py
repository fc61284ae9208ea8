"""The whole receiver: from the signs of a slot, and a pilot or two, to LLRs and the channel."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from omod_torch.guards.arguments import choice, construct, integer, number, numeric, series, tensor
from omod_torch.guards.memory import device_memory, require_memory
from omod_torch.link import adc, alphabet
from omod_torch.link.grid import ResourceGrid, places, tone_mask
from omod_torch.ops.select import BACKENDS
from omod_torch.receivers import inputs, stream
from omod_torch.receivers import search as searching
from omod_torch.receivers.channel_prior import by_delay
from omod_torch.receivers.layout import Alignment, SlotLayout, Slots, StreamLayout, has_guard_band
from omod_torch.receivers.reception import Answer, Reception, StreamReception, joined, no_reception
from omod_torch.receivers.search import Recording, Search, StreamWarning, Watch
from omod_torch.receivers.solving import Solver
from omod_torch.runtime import mismatch
from omod_torch.runtime.pieces import full_precision

# Of the signal's power, where none is stated: an SNR of 10 dB (`test_receiver_constants`).
_GUESSED_NOISE = 0.1
_BYTES_AT_ONCE = 2**26  # on a CPU, slots share each step's Python until they outgrow the cache
_SILENT = "The users {} are silent in some symbols, or too weak to be heard: see result.silent."


class Receiver(nn.Module):
    """Estimates the channel and the data together; `omod.receiver` explains the arguments.

    Examples:
        >>> import omod_torch as omod
        >>> omod.receiver(qam=16, taps=16, gain=1.0, pilot_symbols=[2, 11])
        Receiver(...)
    """

    name, soft_output, revision = "receiver", True, 4
    data_tones: Tensor | None

    def __init__(
        self,
        qam: int | str | None = None,
        *,
        taps: int,
        gain: float,
        prior: nn.Module | None = None,
        pilot_symbols: Sequence[int] | None = None,
        moving: bool | None = None,
        tol: float = 0.01,
        max_iterations: int = 30,
        modulation: str | None = None,
        data_tones: Any = None,
        adc_bits: int = 1,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.constellation, self.adc_bits = alphabet(qam, modulation), adc.check_bits(adc_bits)
        self.taps, self.gain = integer("taps", taps), number("gain", gain, 0, above=True)
        if prior is not None and not callable(prior):
            raise TypeError(f"prior must be an omod.ChannelPrior or None, got {prior!r}")
        if pilot_symbols is not None:
            given = series("pilot_symbols", numeric("pilot_symbols", pilot_symbols).flatten())
            pilot_symbols = [integer("pilot_symbols", place, 0) for place in given]
        self.prior, self.pilot_symbols = prior, pilot_symbols
        if not isinstance(moving, bool | None):
            raise TypeError(f"moving must be True, False or None, got {moving!r}")
        self.moving, self.backend = moving, choice("backend", backend, BACKENDS)
        self.tol = number("tol", tol, 0)
        self.max_iterations = integer("max_iterations", max_iterations, 2)
        mask = None if data_tones is None else tone_mask(data_tones)
        self.register_buffer("data_tones", mask, persistent=False)

    def forward(
        self,
        q: Tensor,
        pilot_q: Tensor | None = None,
        pilots: Tensor | None = None,
        noise_var: Tensor | float | None = None,
        *,
        grid: ResourceGrid | None = None,
        adc_step: Tensor | float | None = None,
        thresholds: Tensor | None = None,
        pilot_thresholds: Tensor | None = None,
        prior_llr: Tensor | None = None,
    ) -> Reception:
        """Receive B slots. The result has no gradient.

        Args:
            q: `[B, T, M, W]` complex ADC output of the data symbols, in their order in time.
            pilot_q: `[B, P, M, W]` the same of the pilot symbols.
            pilots: `[B, P, N, W]` complex, what the users sent there.
            noise_var: a first guess of the complex noise's variance, a float or `[B]`.
                `result.calibration` has the estimate.
            grid: in place of `pilot_q` and `pilots`. Then `q` holds all S symbols of each slot, and
                the result the T of them that have data.
            adc_step: a float or `[B]`; by default the step for the mean input power.
            thresholds: the comparators', complex and in the units of h s: `[B, M, W]`, `[M, W]` or
                `[M, 1]`, or with four axes any shape that broadcasts to `q`.
            pilot_thresholds: the same for `pilot_q`, if they differ from those of the data.
            prior_llr: `[B, T, N, W, bits]`, from a decoder. Then `llr` is extrinsic.

        Examples:
            >>> import torch, omod_torch as omod
            >>> system, generator = omod.System(32, 2, 64, 4), torch.Generator().manual_seed(0)
            >>> f = system.sample(1, 5.0, generator, pilots=1, symbols_per_channel=6)
            >>> omod.receiver(qam=4, taps=16, gain=16.0)(f.q, f.pilot_q, f.pilots).llr.shape
            torch.Size([1, 6, 2, 64, 2])
        """
        q = tensor("q", q)
        if grid is None:
            pilot_q, pilots = tensor("pilot_q", pilot_q), tensor("pilots", pilots).detach()
            codes = inputs.whole_slots(q, pilot_q, pilots, self.taps)
            inputs.check_codes("pilot_q", pilot_q, self.adc_bits)
            t = inputs.joined_thresholds(q, pilot_q, thresholds, pilot_thresholds, pilots)
            grid = inputs.pilot_grid(self, pilots, codes.shape[1])
            order = places(pilots.shape[1], q.shape[1], self.pilot_symbols)
            in_time = sorted(range(len(order)), key=order.__getitem__)
            codes, t = codes[:, in_time], None if t is None else t[:, in_time]
        else:
            unused = {"pilot_q": pilot_q, "pilots": pilots, "pilot_thresholds": pilot_thresholds}
            inputs.check_own_grid(self, grid, **unused)
            grid, codes = replace(grid, known=grid.known.to(q.device)), q
            *lead, symbols, _, size = shape = list(grid.known.shape)
            fits = q.ndim == 4 and q.numel() and q.shape[1::2] == (symbols, size)
            if not fits or lead not in ([], [len(q)]):
                raise ValueError(f"q must be [B, S, M, W] for a grid {shape}: {list(q.shape)}")
            t = inputs.slot_thresholds("thresholds", thresholds, q, grid.known)
        inputs.check_codes("q", q, self.adc_bits)
        layout = SlotLayout(grid, self.constellation, self.taps)
        at_once, solve = self._at_once(layout, q.shape[2]), self._solver(self.taps, noise_var)
        with torch.no_grad(), full_precision(q):
            slots = self._slots(layout, codes.detach(), t, noise_var, adc_step)
            slots = slots._replace(prior_llr=inputs.slot_priors(prior_llr, len(q), layout))
            rows = torch.arange(len(q), device="cpu").split(at_once)
            return self._told(joined([solve(slots.rows(part.tolist())) for part in rows])).result

    def from_stream(
        self, signs: Any, pilots: Tensor | ResourceGrid, **options: Any
    ) -> StreamReception:
        """Find every slot in a recording, and receive it. The arguments are those of `slots_in`.

        It takes `signs [M, samples]`, and a resource grid or else `pilots [P, N, W]` with `symbols`
        and `cyclic_prefix`. The result has one row for each slot. It leaves out `h_by_symbol`,
        which is larger than the recording; `slots_in` gives that too.

        Examples:
            >>> import torch, omod_torch as omod
            >>> link = omod.System(32, 2, 64, 4, impairments=omod.Impairments(carrier_offset=0.3))
            >>> slot, generator = {"symbols": 8, "cyclic_prefix": 16}, torch.Generator()
            >>> air = link.sample_stream(2, 5.0, generator.manual_seed(0), pause=100, **slot)
            >>> result = omod.receiver(4, taps=16, gain=16.0).from_stream(air.q, air.pilots, **slot)
            >>> result.start.tolist(), result.bits.equal(air.bits)
            ([100, 840], True)
        """
        slots = construct(self.slots_in, "from_stream", options, signs=signs, pilots=pilots)
        if found := [replace(result, h_by_symbol=None) for result in slots]:
            return StreamReception.concatenate(found)
        warnings.warn(searching.NO_SLOT, StreamWarning, stacklevel=2)
        slot = options.get("symbols"), options.get("cyclic_prefix")
        grid = inputs.stream_grid(self, signs, pilots, *slot)
        layout = StreamLayout(grid, self.constellation, self.taps)
        blank = grid.known.new_ones(1, layout.symbols, signs.shape[0], layout.size)
        answer = no_reception(self._slots(layout, blank, None, None, None), self.gain)
        return replace(stream.result_of(answer, [0], layout), h_by_symbol=None).map(lambda x: x[:0])

    def slots_in(
        self,
        signs: Any,
        pilots: Tensor | ResourceGrid,
        *,
        symbols: int | None = None,
        cyclic_prefix: int | Sequence[int] | None = None,
        carrier: float | None = None,
        symbol_phase: float | None = None,
        noise_var: float | None = None,
        adc_step: float | None = None,
        thresholds: Any = None,
        max_offset: float = 0.5,
        false_alarms: float = 1e-7,
        watch: Watch | None = None,
    ) -> Iterator[StreamReception]:
        """The slots of a recording one by one, each as a result with one row, in constant memory.

        Args:
            signs: `[M, samples]` complex: the ADC's unbroken output. It is read in pieces, so it
                may be a `numpy.memmap`.
            pilots: `[P, N, W]`, what the users send in every slot, at the `pilot_symbols`. Or an
                `omod.ResourceGrid`, which also stands for `symbols` and `cyclic_prefix`.
            symbols: in a slot, pilots included.
            cyclic_prefix: in samples: one number, or one for each symbol of the slot.
            carrier: its frequency over the tones' spacing. The signal is then expected to start
                its phase anew in each symbol, as 5G does, unless it shows otherwise.
            symbol_phase: if it is known, what the phase between symbols gains beyond the carrier
                offset, in tones: 0 for a carrier that runs on, and -`carrier` in 5G.
            noise_var: a first guess of the complex noise's variance, as in `forward`.
            adc_step: by default the one that each slot's outputs show; with thresholds, the one for
                the mean input power.
            thresholds: the comparators', complex and in the units of h s: `[M, samples]`, or a
                shorter pattern that repeats from the first sample on, such as `[M, 1]`.
            max_offset: the largest carrier offset that is looked for, in tones. The search's
                time grows in proportion.
            false_alarms: the probability, at most, that noise or data pass for a slot at a sample.
            watch: is called with each piece of the search: its first sample, and how far the
                correlation at each start lies above its threshold.

        Examples:
            >>> import torch, omod_torch as omod
            >>> system, slot = omod.System(32, 2, 64, 4), {"symbols": 8, "cyclic_prefix": 16}
            >>> generator = torch.Generator().manual_seed(0)
            >>> air = system.sample_stream(2, 5.0, generator, pause=50, **slot)
            >>> receiver = omod.receiver(4, taps=16, gain=16.0)
            >>> [int(found.start) for found in receiver.slots_in(air.q, air.pilots, **slot)]
            [50, 740]
        """
        grid = inputs.stream_grid(self, signs, pilots, symbols, cyclic_prefix)
        layout = StreamLayout(grid, self.constellation, self.taps)
        unmasked = self.data_tones is None and not isinstance(pilots, ResourceGrid)
        if unmasked and has_guard_band(layout.pilots, self.taps):
            warnings.warn(searching.NO_MASK, StreamWarning, stacklevel=2)
        noise, step = map(float, self._levels(layout, 1, noise_var, adc_step))
        levels = (self.gain * layout.power + noise, step)
        at_once = self._at_once(layout, signs.shape[0])
        recording = Recording(signs, self.adc_bits, grid.known, thresholds, levels)
        search = Search(recording, layout, max_offset, false_alarms, watch)
        cuts = stream.cuts(recording, search, stream.turns(layout, carrier, symbol_phase))
        receive = partial(self._received, layout=layout, noise_var=noise_var, adc_step=adc_step)
        return stream.one_by_one(cuts, at_once, layout, receive)

    def _received(
        self, cuts: list[Any], layout: StreamLayout, noise_var: Any, adc_step: Any
    ) -> StreamReception:
        """Of slots that are equally long."""
        q, own = torch.stack([x.q for x in cuts]), layout.first(len(cuts[0].q))
        t = None if cuts[0].thresholds is None else torch.stack([x.thresholds for x in cuts])
        guess = [self.gain * x.noise for x in cuts] if noise_var is None else noise_var
        slots = self._slots(own, q, t if t is not None and t.any() else None, guess, adc_step)
        if adc_step is None and t is None:
            shown = [searching.relative_step(x[own.carrying], self.adc_bits) for x in q]
            slots = slots._replace(step=slots.step * slots.step.new_tensor(shown))
        slots = slots._replace(alignment=Alignment.stack([x.alignment for x in cuts]))
        answer = self._told(self._solver(layout.reach, noise_var)(slots))
        return stream.result_of(answer, [x.start for x in cuts], layout)

    def _solver(self, taps: int, noise_var: Any) -> Solver:
        options = self.moving, self.tol, self.max_iterations, self.backend
        return Solver(taps, self.gain, self.prior or by_delay, *options, noise_var is not None)

    def _at_once(self, layout: SlotLayout, antennas: int) -> int:
        """How many slots are taken as one batch."""
        samples, device = layout.symbols * antennas * layout.size, layout.tones.device
        need = 8 * samples * (12 + 2 * layout.users) + 200 * (layout.users * self.taps) ** 2
        require_memory(need, "A slot", "Lower taps, or pass shorter slots.", device)
        room = _BYTES_AT_ONCE if device.type == "cpu" else device_memory(device) // 4
        return max(1, room // need)

    def _levels(
        self, layout: SlotLayout, count: int, noise_var: Any, adc_step: Any
    ) -> tuple[Tensor, Tensor]:
        """`[B]` the first guess of the noise's variance, and the ADC's step."""
        power, like = self.gain * layout.power, layout.grid.known.new_empty(count)
        noise_var = _GUESSED_NOISE * power if noise_var is None else noise_var
        noise = inputs.per_slot("noise_var", noise_var, like)
        step = adc.step_for(power + noise, self.adc_bits)
        stated = step if adc_step is None else inputs.per_slot("adc_step", adc_step, like)
        if self.adc_bits > 1 and not stated.all():
            raise ValueError("adc_step must be above 0")
        return noise, step if self.adc_bits == 1 else stated

    def _slots(
        self, layout: SlotLayout, q: Tensor, t: Tensor | None, noise_var: Any, adc_step: Any
    ) -> Slots:
        known, unit = layout.grid.known, self.gain**0.5
        noise, step = self._levels(layout, len(q), noise_var, adc_step)
        codes = torch.view_as_real(q.to(known.dtype).resolve_conj())
        known = known.expand(len(q), -1, -1, -1)
        t = None if t is None else torch.view_as_real(t / unit)
        return Slots(layout, self.adc_bits, codes, known, noise / (2 * self.gain), step / unit, t)

    def _told(self, answer: Answer) -> Answer:
        """Warn of suspect symbols, and of silent users."""
        mismatch.warn(self.name, [answer.causes.flatten()])
        assert answer.result.silent is not None
        if users := answer.result.silent.flatten(0, 1).any(0).nonzero()[:, 0].tolist():
            warnings.warn(_SILENT.format(users), mismatch.MismatchWarning, stacklevel=2)
        return answer

    def extra_repr(self) -> str:
        own = f"taps={self.taps}, gain={self.gain:g}, adc_bits={self.adc_bits}"
        return f"{self.constellation}, {own}"
