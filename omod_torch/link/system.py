"""The uplink: users, channel, noise and ADC, drawn as batches of frames."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any

import torch
from torch import Tensor

from omod_torch.guards.arguments import integer, interval, number, tensor
from omod_torch.guards.memory import require_memory
from omod_torch.link import adc, motion
from omod_torch.link import pilots as sounding
from omod_torch.link.channels import Channel, Multipath, check_channel, draw_taps
from omod_torch.link.constellation import Alphabet, alphabet
from omod_torch.link.impairments import Impairments
from omod_torch.link.ofdm import propagate
from omod_torch.link.random import random_bits, uniform
from omod_torch.link.tones import tone_mask

Snr = float | Tensor | Sequence[float]


@dataclass
class Frames:
    """A batch of B frames.

    With T symbols per channel, `[B]` becomes `[B, T]` for what was sent and received, and
    `[B, 1]` for the rest. On a link that moves `h` has `[B, T]` too.
    """

    q: Tensor
    """`[B, M, W]` complex ADC codes in time."""
    h: Tensor
    """`[B, M, N, W]` complex frequency response, DC first."""
    noise_var: Tensor
    """`[B]` variance of the complex noise, as the receiver is told it."""
    symbols: Tensor
    """`[B, N, W]` complex sent symbols; 0 on unused tones."""
    bits: Tensor
    """`[B, N, W, log2(qam)]` int8 sent bits; 0 on unused tones."""
    received: Tensor
    """`[B, M, W]` complex ADC input, before any offset."""
    snr_db: Tensor
    """`[B]`."""
    adc_step: Tensor
    """`[B]` the ADC's step."""
    pilots: Tensor | None = None
    """`[B, P, N, W]` complex pilot symbols, if any were asked for."""
    pilot_q: Tensor | None = None
    """`[B, P, M, W]` complex ADC codes of the pilots."""
    flip_rate: Tensor | None = None
    """`[B, M]`, with impairments: each antenna's true share of wrong signs."""
    offset: Tensor | None = None
    """`[B, M]` complex, with impairments: the comparators' true offsets."""
    true_noise_var: Tensor | None = None
    """`[B]`, with impairments."""

    def to(self, device: torch.device | str) -> "Frames":
        held = {f.name: getattr(self, f.name) for f in fields(self)}
        return replace(self, **{k: v.to(device) for k, v in held.items() if v is not None})


@dataclass(frozen=True, eq=False)
class System:
    """An uplink with M `antennas`, N `users` and W `subcarriers`.

    q = ADC(ifft(Σ_n h[m, n] s[n], norm="ortho") + noise)

    Args:
        qam: 4, 16, 64 or 256.
        modulation: in place of `qam`: `bpsk`, `8psk` or `16psk`.
        channel: the channel model; by default the paper's.
        data_tones: bool mask `[W]` of the tones in use; by default all.
        adc_bits: 1 to 4. The step follows each frame's expected input power.
        user_powers_db: one relative power per user. They are scaled to a mean of 1, so the SNR
            keeps its meaning, and are part of `h`.
        impairments: faults of the hardware. With the same seed, the channels, bits and noise
            are those of the sound link.
        frequency_offset: each user's carrier is off by up to this share of a tone, either way.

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

    def __post_init__(self) -> None:
        for name in ("antennas", "users", "subcarriers"):
            object.__setattr__(self, name, integer(name, getattr(self, name)))
        constellation = alphabet(self.qam, self.modulation)
        object.__setattr__(self, "qam", constellation.qam)
        object.__setattr__(self, "modulation", None if constellation.qam else constellation.name)
        adc.check_bits(self.adc_bits)
        check_channel(self.channel)
        if self.impairments is not None:
            if not isinstance(self.impairments, Impairments):
                raise TypeError(
                    f"impairments must be an omod.Impairments, got {self.impairments!r}"
                )
            self.impairments.check(self.antennas)
        if number("frequency_offset", self.frequency_offset or 0, 0) > 0.5:
            raise ValueError(
                f"frequency_offset is a share of a tone, at most 0.5, got {self.frequency_offset}"
            )
        if self.data_tones is not None:
            object.__setattr__(self, "data_tones", tone_mask(self.data_tones, self.subcarriers))
        if self.user_powers_db is not None:
            entries = len([number("user_powers_db", level) for level in self.user_powers_db])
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
        return bool(self.frequency_offset or getattr(self.channel, "doppler", 0))

    def frame_bytes(self, symbols: int = 1) -> int:
        """Estimated memory to draw one channel with `symbols` OFDM symbols on it."""
        per_antenna = self.users * (self.subcarriers + 6 * self.channel.taps)
        per_antenna *= symbols if self.moves else 1
        return 8 * self.antennas * (per_antenna + 4 * symbols * self.subcarriers)

    def sample(
        self,
        frames: int,
        snr_db: Snr,
        generator: torch.Generator,
        *,
        symbols_per_channel: int | None = None,
        pilots: int = 0,
        pilot_symbols: Sequence[int] | None = None,
        pilot_comb: int = 1,
        bits: Tensor | None = None,
        dtype: torch.dtype = torch.complex64,
    ) -> Frames:
        """Draw `frames` frames, each on a new channel, on the generator's device.

        Args:
            snr_db: one value; a tensor or list with one value per frame; or a tuple
                `(low, high)` to draw from uniformly. `inf` means no noise.
            symbols_per_channel: adds an axis of T data symbols that share each channel.
            pilots: the number of OFDM symbols of random QPSK pilots, at the data's power.
            pilot_symbols: their places in the slot, from 0; by default spread evenly.
            pilot_comb: each user sounds one tone in this many, and shares it with other users.
            bits: the bits to send, in the shape of `Frames.bits`; by default random.
        """
        if not isinstance(generator, torch.Generator):
            raise TypeError("generator must be a torch.Generator: torch.Generator().manual_seed(0)")
        if dtype not in (torch.complex64, torch.complex128):
            raise TypeError(f"dtype must be torch.complex64 or torch.complex128, got {dtype}")
        frames, pilots = integer("frames", frames, 0), integer("pilots", pilots, 0)
        shared = symbols_per_channel is not None
        repeats = integer("symbols_per_channel", symbols_per_channel) if shared else 1
        require_memory(
            frames * self.frame_bytes(repeats + pilots) * dtype.itemsize / 8,
            f"Drawing {frames} frames of {self.antennas}x{self.users}x{self.subcarriers}",
            "Draw fewer frames at a time, or use a smaller system.",
            generator.device,
        )
        snr = _snr_per_frame(snr_db, frames, generator).to(dtype.to_real())
        noise_var = self.transmit_power * 10 ** (-snr / 10)
        order = sounding.places(pilots, repeats, pilot_symbols)
        taps = self._taps(frames, len(order), generator).to(dtype)
        bits = self._bits(bits, (frames, repeats) if shared else (frames,), generator)
        bits = bits if shared else bits[:, None]
        sent = self._mask(self.constellation.from_bits(bits, dtype))
        if pilots:
            grid = (frames, pilots, self.users, self.subcarriers)
            known = sounding.draw(grid, self.constellation.energy, pilot_comb, generator, dtype)
            sent = torch.cat((sent, self._mask(known)), 1)

        h, received, q, per_channel = self._receive(taps, sent, order, noise_var, generator)
        per_channel["snr_db"] = snr
        per_symbol = {"q": q, "symbols": sent, "bits": bits, "received": received, "h": h}
        drawn: dict[str, Any] = {
            k: v[:, :repeats] if shared else v[:, 0] for k, v in per_symbol.items()
        }
        drawn |= {k: v[:, None] if shared else v for k, v in per_channel.items()}
        if pilots:
            drawn |= {"pilots": sent[:, repeats:], "pilot_q": q[:, repeats:]}
        return Frames(**drawn)

    def _receive(
        self,
        taps: Tensor,
        sent: Tensor,
        order: list[int],
        noise_var: Tensor,
        generator: torch.Generator,
    ) -> tuple[Tensor, Tensor, Tensor, dict[str, Tensor]]:
        """`h`, the noisy samples, the ADC's codes, and the fields of `Frames` for each channel."""
        frames = len(sent)
        shape = (*sent.shape[:2], self.antennas, self.subcarriers, 2)
        noise = torch.randn(
            shape, generator=generator, device=generator.device, dtype=torch.float32
        )
        faults = (
            self.impairments.draw(frames, self.antennas, generator) if self.impairments else None
        )
        if faults is not None:
            taps = taps * faults.gains[:, None, :, None, None]
        h, received = self._propagate(taps, sent, order, generator)
        torch.view_as_real(received).addcmul_(noise, (noise_var / 2).sqrt().view(-1, 1, 1, 1, 1))
        power = self._channel_gain(taps[:, 0], h[:, 0]) * self.transmit_power + noise_var
        step = adc.step_for(power, self.adc_bits)
        per_channel = {"noise_var": noise_var, "adc_step": step}
        if faults is None:
            q = adc.quantize(received, self.adc_bits, step[:, None])
        else:
            offset = faults.offset * power.sqrt()[:, None]
            q = adc.quantize(received + offset[:, None, :, None], self.adc_bits, step[:, None])
            q = faults.spoil(q, 2**self.adc_bits - 1, generator)
            per_channel |= {
                "flip_rate": faults.flip_rate,
                "offset": offset,
                "true_noise_var": noise_var,
            }
            per_channel["noise_var"] = noise_var * faults.noise_factor
        return h, received, q, per_channel

    def _propagate(
        self, taps: Tensor, sent: Tensor, order: list[int], generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """`h [B, T or 1, M, N, W]` and the samples, for symbols whose places are `order`."""
        if not self.moves:
            h, received = propagate(taps[:, 0], sent)
            return h[:, None], received
        most, places = self.frequency_offset, torch.tensor(order, device=sent.device)
        offsets = most * (2 * uniform((len(sent), self.users), generator) - 1) if most else None
        h, received = motion.propagate_moving(taps, sent[:, places.argsort()], offsets)
        return h[:, places], received[:, places]

    def _taps(self, frames: int, symbols: int, generator: torch.Generator) -> Tensor:
        """`[B, T or 1, M, N, L]`."""
        moving = getattr(self.channel, "doppler", 0)
        times = motion.symbol_times(symbols, generator.device) if moving else None
        taps = draw_taps(
            self.channel, frames, self.antennas, self.users, self.subcarriers, generator, times
        )
        taps = taps if moving else taps[:, None]
        if self.user_powers_db is None:
            return taps
        power = 10 ** (
            torch.tensor(list(self.user_powers_db), dtype=torch.float32, device=taps.device) / 10
        )
        return taps * (power / power.mean()).sqrt()[:, None]

    def _channel_gain(self, taps: Tensor, h: Tensor) -> Tensor:
        """Each frame's mean |h|² on the data tones; from the taps where Parseval allows."""
        if self.data_tones is None and taps.shape[-1] <= self.subcarriers:
            values, count = taps, 1
        else:
            values, count = self._mask(h), self.used_tones
        total = torch.view_as_real(values).square().sum((1, 2, 3, 4))
        return total / (self.antennas * self.users * count)

    def _bits(
        self, bits: Tensor | None, lead: tuple[int, ...], generator: torch.Generator
    ) -> Tensor:
        shape = (*lead, self.users, self.subcarriers, self.constellation.bits_per_symbol)
        if bits is None:
            bits = random_bits(shape, generator)
        elif (bits := tensor("bits", bits)).shape != shape or not ((bits == 0) | (bits == 1)).all():
            raise ValueError(
                f"bits must be 0 or 1 with shape {list(shape)}, got {list(bits.shape)}"
            )
        return self._mask(bits.to(generator.device, torch.int8).mT).mT

    def _mask(self, values: Tensor) -> Tensor:
        return values if self.data_tones is None else values * self.data_tones.to(values.device)


def _snr_per_frame(snr_db: Snr, frames: int, generator: torch.Generator) -> Tensor:
    if isinstance(snr_db, tuple):
        low, high = interval("snr_db, as a tuple,", snr_db)
        return low + (high - low) * uniform((frames,), generator)
    snr = torch.as_tensor(snr_db, dtype=torch.float64)
    if snr.shape not in ((), (1,), (frames,)):
        raise ValueError(
            f"snr_db has shape {list(snr.shape)} for {frames} frames. Give one value, one per "
            "frame, or a tuple (low, high) to draw from."
        )
    if not (snr > -300).all():
        raise ValueError(f"snr_db must be above -300 and not NaN, got {snr_db}")
    return snr.expand(frames).to(generator.device)
