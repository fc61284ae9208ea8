"""The uplink: users, channel, noise and ADC, drawn as batches of frames or as a recording."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any

import torch
from torch import Generator, Tensor

from omod_torch.guards import arguments, require_memory
from omod_torch.guards.arguments import integer, number, set_fields, tensor, whole_fields
from omod_torch.guards.environment import usable_device
from omod_torch.link import adc, ofdm, waveform
from omod_torch.link import grid as sounding
from omod_torch.link.channels import Channel, Multipath, check_channel, draw_taps
from omod_torch.link.constellation import Alphabet, alphabet
from omod_torch.link.grid import tone_mask
from omod_torch.link.impairments import Drawn, Impairments
from omod_torch.link.ofdm import frequency_response, propagate
from omod_torch.link.random import Device, complex_normal, normal, random_bits, uniform, upload

Snr = float | Tensor | Sequence[float]

_UNKNOWN: Any = None  # recorded frames need only q, h and noise_var


@dataclass
class Frames:
    """A batch of B frames.

    With T symbols per channel, `[B]` becomes `[B, T]` for what was sent and received, and
    `[B, 1]` for the rest. On a link that moves `h` has `[B, T]` too.

    Examples:
        >>> import torch, omod_torch as omod
        >>> system = omod.System(antennas=16, users=2, subcarriers=32, qam=16)
        >>> frames = system.sample(4, 10.0, torch.Generator(), symbols_per_channel=3)
        >>> frames.q.shape, frames.h.shape
        (torch.Size([4, 3, 16, 32]), torch.Size([4, 1, 16, 2, 32]))
    """

    q: Tensor
    """`[B, M, W]` complex ADC output in time."""
    h: Tensor
    """`[B, M, N, W]` complex frequency response, DC first."""
    noise_var: Tensor
    """`[B]` variance of the complex noise, as the receiver is told it."""
    symbols: Tensor = _UNKNOWN
    """`[B, N, W]` complex sent symbols; 0 on unused tones."""
    bits: Tensor = _UNKNOWN
    """`[B, N, W, log2(qam)]` int8 sent bits; 0 on unused tones."""
    received: Tensor = _UNKNOWN
    """`[B, M, W]` complex ADC input, before any offset or threshold."""
    snr_db: Tensor = _UNKNOWN
    """`[B]` in dB, without the channel's gain."""
    adc_step: Tensor = _UNKNOWN
    """`[B]` the ADC's step."""
    pilots: Tensor | None = None
    """`[B, P, N, W]` complex pilot symbols, if any were asked for."""
    pilot_q: Tensor | None = None
    """`[B, P, M, W]` complex ADC output of the pilots."""
    flip_rate: Tensor | None = None
    """`[B, M]`, with impairments: each antenna's true share of wrong signs."""
    offset: Tensor | None = None
    """`[B, M]` complex, with impairments: the comparators' true offsets."""
    true_noise_var: Tensor | None = None
    """`[B]`, with impairments."""
    thresholds: Tensor | None = None
    """`[B, M, W]` complex, or `[B, M, 1]` if fixed: the comparators', the same in every symbol."""

    def to(self, device: torch.device | str) -> "Frames":
        held = {f.name: getattr(self, f.name) for f in fields(self)}
        return replace(self, **{k: v.to(device) for k, v in held.items() if v is not None})


@dataclass(frozen=True, eq=False)
class System:
    """An uplink with M `antennas`, N `users` and W `subcarriers`.

    q = ADC(ifft(Σ_n h[m, n] s[n], norm="ortho") + noise - thresholds)

    Args:
        qam: 4, 16, 64, 256 or 1024.
        modulation: in place of `qam`: `bpsk`, `8psk` or `16psk`.
        channel: the channel model; by default the paper's.
        data_tones: bool mask `[W]` of the tones in use; by default all.
        adc_bits: 1 to 4. The step follows each frame's expected input power.
        user_powers_db: one relative power per user, in dB. They are scaled to a mean of 1, so the
            SNR keeps its meaning, and are part of `h`.
        impairments: faults of the hardware and of its timing. With the same seed, the channels,
            bits and noise are those of the fault-free link.
        frequency_offset: each user's carrier is off by up to this share of a tone, either way.
        thresholds: of the comparators, known to the receiver. A number is the level of Gaussian
            ones: their RMS over that of the frame's signal. A complex tensor `[M, W]` or
            `[M, 1]` gives them in the units of h s. With the same seed, the channels, bits and
            noise are those without thresholds.
        fixed_thresholds: a level gives one for each comparator, and not one for each sample.

    Examples:
        >>> system = System(antennas=16, users=2, subcarriers=32, qam=16)
        >>> system.sample(4, snr_db=10.0, generator=torch.Generator().manual_seed(0)).q.shape
        torch.Size([4, 16, 32])
    """

    antennas: int
    users: int
    subcarriers: int
    qam: int | None = None
    _: KW_ONLY
    modulation: str | None = None
    channel: Channel = field(default_factory=Multipath)
    data_tones: Tensor | None = None
    adc_bits: int = 1
    user_powers_db: Sequence[float] | None = None
    impairments: Impairments | None = None
    frequency_offset: float | None = None
    thresholds: float | Tensor | None = None
    fixed_thresholds: bool | None = None

    def __post_init__(self) -> None:
        whole_fields(self, antennas=1, users=1, subcarriers=1)
        points = alphabet(self.qam, self.modulation)
        set_fields(self, qam=points.qam, modulation=None if points.qam else points.name)
        adc.check_bits(self.adc_bits)
        check_channel(self.channel)
        if not isinstance(self.impairments, Impairments | None):
            raise TypeError(f"impairments must be an omod.Impairments, got {self.impairments!r}")
        if self.impairments:
            self.impairments.check(self.antennas)
        offset = self.frequency_offset
        if offset is not None and number("frequency_offset", offset, 0) > 0.5:
            raise ValueError(f"frequency_offset is a share of a tone, at most 0.5, got {offset}")
        if self.data_tones is not None:
            set_fields(self, data_tones=tone_mask(self.data_tones, self.subcarriers))
        size = self.antennas, self.subcarriers
        given = adc.checked(self.thresholds, self.fixed_thresholds, *size)
        set_fields(self, thresholds=given)
        if self.user_powers_db is not None:
            entries = len(arguments.series("user_powers_db", self.user_powers_db))
            if entries != self.users:
                raise ValueError(f"user_powers_db has {entries} entries for {self.users} users")

    @property
    def constellation(self) -> Alphabet:
        return alphabet(self.qam, self.modulation)

    @property
    def used_tones(self) -> int:
        return self.subcarriers if self.data_tones is None else int(self.data_tones.sum())

    @property
    def transmit_power(self) -> float:
        """The users' summed power per time sample: the numerator of the SNR."""
        return self.users * self.constellation.energy * self.used_tones / self.subcarriers

    @property
    def moves(self) -> bool:
        """Whether the channel changes from symbol to symbol."""
        drifts = self.impairments is not None and self.impairments.out_of_step
        return bool(drifts or self.frequency_offset or getattr(self.channel, "doppler", 0))

    def frame_bytes(self, symbols: int = 1) -> int:
        """Estimated memory to draw one channel with `symbols` OFDM symbols on it."""
        per_antenna = self.users * (self.subcarriers + 6 * self.channel.taps)
        per_antenna *= symbols if self.moves else 1
        return 8 * self.antennas * (per_antenna + 4 * symbols * self.subcarriers)

    def sample(
        self,
        frames: int,
        snr_db: Snr,
        generator: Generator,
        *,
        symbols_per_channel: int | None = None,
        pilots: int = 0,
        pilot_symbols: Sequence[int] | None = None,
        pilot_comb: int = 1,
        bits: Tensor | None = None,
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str | None = None,
    ) -> Frames:
        """Draw `frames` frames, each on a new channel.

        Args:
            snr_db: in dB: one value; a tensor or list with one value per frame; or a tuple
                `(low, high)` to draw from uniformly. `inf` means no noise.
            symbols_per_channel: adds an axis of T data symbols that share each channel.
            pilots: the number of OFDM symbols of random QPSK pilots, at the data's power.
            pilot_symbols: their places in the slot, from 0; by default spread evenly.
            pilot_comb: each user sounds one tone in this many, and shares it with other users.
            bits: the bits to send, in the shape of `Frames.bits`; by default random.
            device: where the frames are built; by default the generator's. Only the random numbers
                are made by the generator and copied, so a seed gives the same frames on every
                device, up to rounding.
        """
        _check_generator(generator)
        if dtype not in (torch.complex64, torch.complex128):
            raise TypeError(f"dtype must be torch.complex64 or torch.complex128, got {dtype}")
        frames, pilots = integer("frames", frames, 0), integer("pilots", pilots, 0)
        shared = symbols_per_channel is not None
        device = generator.device if device is None else usable_device(device)
        repeats = integer("symbols_per_channel", symbols_per_channel) if shared else 1
        need = frames * self.frame_bytes(repeats + pilots) * dtype.itemsize / 8
        what = f"Drawing {frames} frames of {self.antennas}x{self.users}x{self.subcarriers}"
        require_memory(need, what, "Draw fewer frames at a time, or use a smaller system.", device)
        snr = upload(_snr_per_frame(snr_db, frames, generator).to(dtype.to_real()), device)
        noise_var = self.transmit_power * 10 ** (-snr / 10)
        order = sounding.places(pilots, repeats, pilot_symbols)
        taps = self._taps(frames, len(order), generator, device).to(dtype)
        bits = self._bits(bits, (frames, repeats) if shared else (frames,), generator, device)
        bits = bits if shared else bits[:, None]
        sent = self._mask(self.constellation.from_bits(bits, dtype))
        if pilots:
            grid = (frames, pilots, self.users, self.subcarriers)
            energy = self.constellation.energy
            known = sounding.draw(grid, energy, pilot_comb, generator, dtype, device)
            sent = torch.cat((sent, self._mask(known)), 1)
        elif pilot_comb != 1:
            warnings.warn("pilot_comb has no effect without pilots", stacklevel=2)

        h, received, q, per_channel = self._receive(taps, sent, order, noise_var, generator)
        per_channel["snr_db"] = snr
        per_symbol = {"q": q, "symbols": sent, "bits": bits, "received": received, "h": h}
        data = slice(repeats) if shared else 0
        drawn: dict[str, Any] = {k: v[:, data] for k, v in per_symbol.items()}
        drawn |= {k: v[:, None] if shared else v for k, v in per_channel.items()}
        if pilots:
            drawn |= {"pilots": sent[:, repeats:], "pilot_q": q[:, repeats:]}
        return Frames(**drawn)

    def sample_stream(
        self,
        slots: int,
        snr_db: float,
        generator: Generator,
        *,
        symbols: int,
        cyclic_prefix: int | Sequence[int],
        pilots: int | Tensor = 2,
        pilot_symbols: Sequence[int] | None = None,
        pilot_comb: int = 1,
        pause: int | Sequence[int] = 0,
    ) -> waveform.Stream:
        """Draw what a radio records: `slots` slots, each on a new channel, in one unbroken stream.

        The impairments are drawn once, and hold throughout.

        Args:
            snr_db: in dB, within the slots.
            symbols: in a slot, pilots included.
            cyclic_prefix: in samples: one number, or one for each symbol of the slot.
            pilots: a number of symbols of random QPSK, as in `sample`; or the pilots `[P, N, W]`.
            pause: the samples of noise before, between and after the slots; or a pair
                `(low, high)` from which each pause is drawn.

        Examples:
            >>> system, generator = System(16, 2, 32, 16), torch.Generator().manual_seed(0)
            >>> system.sample_stream(3, 5.0, generator, symbols=6, cyclic_prefix=16, pause=50).start
            tensor([ 50., 388., 726.], dtype=torch.float64)
        """
        _check_generator(generator)
        slots, symbols = integer("slots", slots, 0), integer("symbols", symbols)
        pauses = waveform.pause_range(pause)
        what, fix = f"A stream of {slots} slots", "Draw fewer or shorter slots and pauses."
        require_memory((slots + 4) * self.users * self.frame_bytes(symbols), what, fix)
        prefixes = waveform.prefixes(cyclic_prefix, symbols)
        length = sum(prefixes) + symbols * self.subcarriers
        need = 64 * self.antennas * (slots + self.users) * (length + pauses[1])
        require_memory(need, what, fix, generator.device)
        known = self._stream_pilots(pilots, pilot_comb, symbols, generator)
        order = torch.tensor(sounding.places(len(known), symbols - len(known), pilot_symbols))
        noise_var = self.transmit_power * 10 ** (-_snr_per_frame(snr_db, 1, generator).float() / 10)
        taps = self._taps(max(slots, 1), symbols, generator).to(torch.complex64)
        bits = self._bits(None, (slots, symbols - len(known)), generator)
        data = self._mask(self.constellation.from_bits(bits))
        *starts, end = waveform.schedule(slots, length, pauses, generator)

        impairments = self.impairments or Impairments()
        faults = impairments.draw(1, self.antennas, generator)
        (timing,) = impairments.draw_timing(self._own_offsets(1, generator), generator)
        taps, spacing = taps * faults.gains[:, None, :, None, None], 1 + timing.clock
        samples = max(math.ceil((end - timing.late) / spacing), 1)
        received = complex_normal((self.antennas, samples), generator) * noise_var.sqrt()
        for slot, at in enumerate(starts):
            sent = torch.cat((data[slot], known))[order.argsort()]
            waveform.add_slot(received, taps[slot], sent, prefixes, at, timing)
        gain = self._channel_gain(taps[:, 0], frequency_response(taps[:, 0], self.subcarriers))
        signal = gain.mean()[None] * self.transmit_power
        q, step, t = self._digitise(received[None, None], signal, noise_var, faults, generator)
        start = (torch.tensor(starts, dtype=torch.float64) - timing.late) / spacing
        truth = start, timing.carrier, timing.delay, noise_var[0], step[0]
        return waveform.Stream(q[0, 0], known, data, bits, *truth, None if t is None else t[0])

    def _stream_pilots(
        self, pilots: int | Tensor, comb: int, symbols: int, generator: Generator
    ) -> Tensor:
        """`[P, N, W]`: those given, or so many random ones."""
        grid, given = (self.users, self.subcarriers), getattr(pilots, "ndim", 0) > 0
        count = len(tensor("pilots", pilots)) if given else integer("pilots", pilots)
        if count >= symbols:
            raise ValueError(f"{count} pilots leave no data in a slot of {symbols} symbols")
        if not given:
            energy = self.constellation.energy
            return self._mask(sounding.draw((count, *grid), energy, comb, generator, torch.cfloat))
        known = tensor("pilots", pilots).to(generator.device, torch.complex64)
        if known.shape[1:] != grid or not known.isfinite().all() or comb != 1:
            raise ValueError(
                f"Pilots of your own must be finite, of the shape [P, {grid[0]}, {grid[1]}], and "
                f"come without pilot_comb; got {list(known.shape)}"
            )
        return known

    def _receive(
        self, taps: Tensor, sent: Tensor, order: list[int], noise_var: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor, Tensor, dict[str, Tensor]]:
        """`h`, the noisy samples, the ADC output, and the fields of `Frames` for each channel."""
        frames, device = len(sent), sent.device
        shape = (*sent.shape[:2], self.antennas, self.subcarriers, 2)
        noise = normal(shape, generator, device)
        faults = None
        if self.impairments:
            faults = self.impairments.draw(frames, self.antennas, generator)
            taps = taps * upload(faults.gains, device)[:, None, :, None, None]
        h, received = self._propagate(taps, sent, order, generator)
        torch.view_as_real(received).addcmul_(noise, (noise_var / 2).sqrt().view(-1, 1, 1, 1, 1))
        signal = self._channel_gain(taps[:, 0], h[:, 0]) * self.transmit_power
        q, step, t = self._digitise(received, signal, noise_var, faults, generator)
        per_channel = {"noise_var": noise_var, "adc_step": step}
        per_channel |= {} if t is None else {"thresholds": t}
        if faults is not None:
            offset = upload(faults.offset, device) * (signal + noise_var).sqrt()[:, None]
            per_channel |= {"flip_rate": upload(faults.flip_rate, device), "offset": offset}
            per_channel["true_noise_var"] = noise_var
            per_channel["noise_var"] = noise_var * upload(faults.noise_factor, device)
        return h, received, q, per_channel

    def _digitise(
        self,
        received: Tensor,
        signal: Tensor,
        noise_var: Tensor,
        faults: Drawn | None,
        generator: Generator,
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """The codes of `received [B, T, M, samples]`, whose `signal` has the power `[B]`; the ADC's
        step, and its thresholds."""
        step = adc.step_for(power := signal + noise_var, self.adc_bits)
        shape = self.antennas, 1 if self.fixed_thresholds else received.shape[3]
        if (t := adc.draw(self.thresholds, signal, shape, generator)) is not None:
            received = received - t[:, None]
        if faults is None:
            return adc.quantize(received, self.adc_bits, step[:, None]), step, t
        offset = upload(faults.offset, power.device) * power.sqrt()[:, None]
        q = adc.quantize(received + offset[:, None, :, None], self.adc_bits, step[:, None])
        return faults.spoil(q, 2**self.adc_bits - 1, generator), step, t

    def _own_offsets(self, frames: int, generator: Generator) -> Tensor:
        """`[B, N]` in tones."""
        return (self.frequency_offset or 0) * (2 * uniform((frames, self.users), generator) - 1)

    def _propagate(
        self, taps: Tensor, sent: Tensor, order: list[int], generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """`h [B, T or 1, M, N, W]` and the samples, for symbols whose places are `order`."""
        if not self.moves:
            h, received = propagate(taps[:, 0], sent)
            return h[:, None], received
        places = torch.tensor(order, device=sent.device)
        sent = sent[:, places.argsort()]
        if self.impairments is not None and self.impairments.out_of_step and len(sent):
            own = self._own_offsets(len(sent), generator)
            timings = self.impairments.draw_timing(own, generator)
            slots = map(waveform.cut_slot, taps, sent, timings)
            h, received = map(torch.stack, zip(*slots, strict=True))
        else:
            offsets = None
            if self.frequency_offset:
                offsets = self._own_offsets(len(sent), generator).to(sent.device)
            h, received = ofdm.propagate_moving(taps, sent, offsets)
        return h[:, places], received[:, places]

    def _taps(
        self, frames: int, symbols: int, generator: Generator, device: Device = None
    ) -> Tensor:
        """`[B, T or 1, M, N, L]`."""
        moving = getattr(self.channel, "doppler", 0)
        times = ofdm.symbol_times(symbols, generator.device) if moving else None
        size = frames, self.antennas, self.users, self.subcarriers
        taps = draw_taps(self.channel, size, generator, times, device)
        taps = taps if moving else taps[:, None]
        if self.user_powers_db is None:
            return taps
        power = 10 ** (torch.tensor(list(self.user_powers_db), dtype=torch.float32) / 10)
        return taps * upload((power / power.mean()).sqrt(), taps.device)[:, None]

    def _channel_gain(self, taps: Tensor, h: Tensor) -> Tensor:
        """Each frame's mean |h|² on the data tones; from the taps where Parseval allows."""
        if self.data_tones is None and taps.shape[-1] <= self.subcarriers:
            values, count = taps, 1
        else:
            values, count = self._mask(h), self.used_tones
        total = torch.view_as_real(values).square().sum((1, 2, 3, 4))
        return total / (self.antennas * self.users * count)

    def _bits(
        self, bits: Any, lead: tuple[int, ...], generator: Generator, device: Device = None
    ) -> Tensor:
        shape = (*lead, self.users, self.subcarriers, self.constellation.bits_per_symbol)
        if bits is None:
            bits = random_bits(shape, generator, device)
        elif (bits := tensor("bits", bits)).shape != shape or not ((bits == 0) | (bits == 1)).all():
            raise ValueError(f"bits must be 0 or 1 with shape {list(shape)}: {list(bits.shape)}")
        return self._mask(bits.to(torch.int8).to(device or generator.device).mT).mT

    def _mask(self, values: Tensor) -> Tensor:
        tones = self.data_tones
        return values if tones is None else values * upload(tones, values.device)


def _check_generator(generator: object) -> None:
    if not isinstance(generator, Generator):
        raise TypeError("generator must be a Generator: torch.Generator().manual_seed(0)")


def _snr_per_frame(snr_db: Snr, frames: int, generator: Generator) -> Tensor:
    if isinstance(snr_db, tuple):
        low, high = arguments.interval("snr_db, as a tuple,", snr_db)
        return low + (high - low) * uniform((frames,), generator)
    snr = arguments.numeric("snr_db", snr_db, dtype=torch.float64, device="cpu")
    if snr.shape not in ((), (1,), (frames,)):
        cause = f"snr_db has shape {list(snr.shape)} for {frames} frames."
        raise ValueError(f"{cause} Give one value, one per frame, or a tuple (low, high).")
    if not (snr > -300).all():
        raise ValueError(f"snr_db must be above -300 and not NaN, got {snr_db}")
    return snr.expand(frames).to(generator.device)
