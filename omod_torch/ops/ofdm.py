"""What the back ends of the MIMO-OFDM operator A = Fᴴ H have in common."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, Self

import torch
from torch import Tensor

from omod_torch.ops.dense import NarrowOperator
from omod_torch.ops.likelihood import Adc
from omod_torch.ops.matmul import times
from omod_torch.ops.operator import Matrices, Operator, Samples, shared_by

# Squarings in the eigenvalue bound. It exceeds the eigenvalue by a factor N^(1/16) at worst.
_SQUARINGS = 4


def for_frames(x: Tensor, repeats: int) -> Tensor:
    """`x [C, ...]` as `[B, ...]`."""
    return x if repeats == 1 else x.repeat_interleave(repeats, dim=0)


def response_of(taps: Tensor, rows: Tensor, factors: Tensor | None = None) -> Tensor:
    """h `[C, M, N, W]`, for the arguments of `OfdmOperator.with_taps`."""
    h = times(taps.mT.reshape(-1, len(rows)), rows)
    h = h.view(len(taps), taps.shape[2], -1, rows.shape[1])
    return h if factors is None else h * factors[:, None]


class SubcarrierMatrices(Matrices):
    """Matrices of C channels, serving B = C · `repeats` frames."""

    def __init__(self, data: Tensor, repeats: int) -> None:
        self.data, self.repeats = data, repeats

    def holding(self, data: Tensor, repeats: int) -> Self:
        """Other matrices of this kind and size."""
        other = copy.copy(self)
        other.data, other.repeats = data, repeats
        return other

    @abstractmethod
    def channel_diagonal(self) -> Tensor:
        """The real diagonals `[C, N, W]`."""

    @abstractmethod
    def entries(self) -> Tensor:
        """The matrices of every frame, `[B, N, N, W, 2]`."""

    @abstractmethod
    def squared(self, scale: Tensor) -> "SubcarrierMatrices":
        """The squares of these matrices, times `scale [C, W]`."""

    @abstractmethod
    def _invert(self, shift: Tensor, repeats: int) -> Self:
        """The inverses, for one row of `shift` for every `repeats` frames."""

    def __getitem__(self, keep: Tensor) -> Self:
        repeats = shared_by(keep, self.repeats)
        return self.holding(self.data.index_select(0, keep[::repeats] // self.repeats), repeats)

    def diagonal(self) -> Tensor:
        diagonal = self.channel_diagonal()
        return for_frames(torch.stack((diagonal, diagonal), dim=-1), self.repeats)

    def inverse(self, shift: Tensor, *, shared: bool = False) -> Self:
        repeats = self.repeats if shared else 1
        return self._invert(shift[::repeats], repeats)

    def norm_bound(self) -> Tensor:
        """trace(G^k)^(1/k), by squaring: far cheaper than an eigenvalue solve."""
        power, bound = self, torch.ones_like(self.channel_diagonal()[:, 0])
        trace = bound
        for squarings in range(1, _SQUARINGS + 1):
            power = power.squared(1 / trace.square())
            trace = power.channel_diagonal().sum(1).clamp_min(1e-18)
            bound = bound * trace ** (0.5**squarings)
        return for_frames(bound[:, None, :, None], self.repeats)


class OfdmOperator(Operator):
    """C channels `h [C, M, N, W, 2]` with T observations `q [C, T, M, W, 2]` each: B = C · T.

    A is h over `unit`, its root mean square on the `used` tones, so that no algorithm depends
    on the scale of h. Noise levels, `step` and thresholds are in that unit too.

    Args:
        floor: is added to the likelihood of every code.
        tones: bool `[W]`, if h is to be taken as 0 on the others.
        compact: allows a back end to hold h in 16 bits a part.
    """

    narrow: ClassVar[Callable[..., NarrowOperator]] = NarrowOperator
    build_errors: ClassVar[tuple[type[Exception], ...]] = ()
    """Those after which `select.give_way` hands the work to the portable operator."""
    _gram: SubcarrierMatrices | None
    ramp: Tensor | None = None
    """`[B, W, 2]` the phases that `turn` has put on the samples."""

    def __init__(
        self,
        q: Tensor,
        h: Tensor,
        used: int,
        adc_bits: int = 1,
        floor: float = 0.0,
        tones: Tensor | None = None,
        compact: bool = False,
    ) -> None:
        self.repeats, self.tones = q.shape[1], tones
        self.antennas, self.users, self.subcarriers = h.shape[1:4]
        self.used, self.adc = used, Adc(2**adc_bits - 1, floor)
        self._hold_codes(q, compact)
        self._take(self._hold_channel(h))
        self.step = torch.ones_like(self.unit)
        """The ADC's step, to be set by the caller where there is more than one bit."""

    def _take(self, squares: Tensor) -> None:
        self._gram = None
        power = squares.sum((1, 2), keepdim=True) / (self.antennas * self.users * self.used)
        safe_power = torch.where(power == 0, 1.0, power)
        self._gains = self.for_frames((squares / (safe_power * self.subcarriers))[..., None])
        self.power = self.for_frames(power[..., None])
        """The mean of |h|² on the used tones, per frame; not finite if h is not."""
        self.unit = self.for_frames(safe_power.sqrt()[..., None])

    def set_thresholds(self, t: Tensor | None) -> None:
        """`t [B, M, W, 2]`, or with 1 for W where they are fixed for each antenna."""
        self.thresholds_in_time = t
        self.thresholds = None if t is None else self._hold_thresholds(t)

    def with_taps(self, taps: Tensor, rows: Tensor, factors: Tensor | None = None) -> Self:
        """The same outputs, ADC and ramp on other channels of any N, with A in the units of h.

        Args:
            taps: `[C, N · L, M]` complex, whose responses are the `rows [L, W]`.
            factors: `[C or 1, N, W]` complex, on the result.
        """
        other = copy.copy(self)
        other.users = taps.shape[1] // len(rows)
        other._take(other._hold_taps(taps, rows, factors))
        other.in_units_of_h()
        return other

    def _hold_taps(self, taps: Tensor, rows: Tensor, factors: Tensor | None) -> Tensor:
        """As `_hold_channel`."""
        return self._hold_channel(torch.view_as_real(response_of(taps, rows, factors)))

    @abstractmethod
    def _hold_codes(self, q: Tensor, compact: bool) -> None:
        """Store q."""

    @abstractmethod
    def _hold_thresholds(self, t: Tensor) -> Samples | Tensor:
        """As a value for a sweep."""

    @abstractmethod
    def _hold_channel(self, h: Tensor) -> Tensor:
        """Store h, and return the sums of |h|² over the subcarriers, `[C, N, M]`."""

    @abstractmethod
    def _keep(self, keep: Tensor, repeats: int) -> None:
        """Drop the stored inputs of all frames but `keep`, of which `repeats` share a channel."""

    @abstractmethod
    def _gram_of(self, scales: Tensor) -> SubcarrierMatrices:
        """The Gram matrices of h, with each antenna's row times `scales [C, M]`."""

    @abstractmethod
    def response(self, antennas: int | None = None) -> Tensor:
        """h `[C, M, N, W, 2]`, or that of the first `antennas`; 0 on unused tones."""

    @abstractmethod
    def wrong_codes(self) -> Tensor:
        """Whether any entry of q is no output of the ADC."""

    def _masked(self, h: Tensor) -> Tensor:
        return h if self.tones is None else torch.where(self.tones[:, None].repeat(1, 2), h, 0.0)

    def for_frames(self, x: Tensor) -> Tensor:
        """`x [C, ...]` as `[B, ...]`."""
        return for_frames(x, self.repeats)

    @property
    def gram(self) -> SubcarrierMatrices:
        if self._gram is None:
            self._gram = self.weighted_gram(torch.ones_like(self.gains[:, :1]))
        return self._gram

    @property
    def gains(self) -> Tensor:
        return self._gains

    def weighted_gram(self, weights: Tensor) -> SubcarrierMatrices:
        return self._gram_of((weights.sqrt() / self.unit)[:: self.repeats, 0, :, 0])

    def __getitem__(self, keep: Tensor) -> Self:
        kept, repeats = copy.copy(self), shared_by(keep, self.repeats)
        kept._keep(keep, repeats)
        kept._gram, kept.repeats = None if self._gram is None else self._gram[keep], repeats
        for name in ("power", "unit", "step", "_gains"):
            setattr(kept, name, getattr(self, name).index_select(0, keep))
        kept.ramp = None if self.ramp is None else self.ramp.index_select(0, keep)
        if self.thresholds_in_time is not None:
            kept.set_thresholds(self.thresholds_in_time.index_select(0, keep))
        return kept

    def turn(self, offset: Tensor) -> None:
        """Make A = diag(exp(2πj `offset` t / W)) Fᴴ H, for a carrier `offset [C]` in tones.

        The ramp is unitary, so the Gram matrices stay as they are.
        """
        time = torch.arange(self.subcarriers, device=self.unit.device).to(self.unit)
        slope = time * (2 * torch.pi / self.subcarriers)
        angle = self.for_frames(offset.to(self.unit)[:, None]) * slope
        self.ramp = torch.stack((angle.cos(), angle.sin()), -1)

    def in_units_of_h(self) -> None:
        """Make A equal h, so that samples keep their meaning from one channel to the next."""
        self._gains, self.unit = self._gains * self.unit.square(), torch.ones_like(self.unit)

    def dense(self) -> NarrowOperator:
        """The same frames, with A as a dense real matrix."""
        h = self.for_frames(self.response()) / self.unit[..., None]
        return type(self).narrow(self.codes_in_time(), h, self, self.ramp)

    @abstractmethod
    def codes_in_time(self) -> Tensor:
        """q, `[B, M, W, 2]`."""

    @abstractmethod
    def in_time(self, samples: Samples, antennas: int | None = None) -> Tensor:
        """`[B, M, W, 2]`, or those of the first `antennas`."""

    def on_tones(self, samples: Samples, antennas: int | None = None) -> Tensor:
        """Complex `[B, M, W]`: Aᴴ `samples`, short of its product with the channel."""
        x = torch.view_as_complex(self.in_time(samples, antennas))
        x = x if self.ramp is None else x * torch.view_as_complex(self.ramp)[:, None].conj()
        return torch.fft.fft(x, norm="ortho")

    def correlate(self, samples: Samples, x: Tensor, rows: Tensor) -> Tensor:
        """`[G, N · L, M]`: the adjoint of z = A x as a function of the taps, on the `samples`.

        Args:
            x: `[G, W, T, N]` complex symbols, for groups of T consecutive frames.
            rows: `[L, W]` each tap's response.
        """
        spectra = self.on_tones(samples).unflatten(0, (len(x), -1)).permute(0, 3, 1, 2)
        taps = rows.conj() @ (x.mH @ spectra.contiguous()).flatten(2)
        return taps.unflatten(2, (x.shape[3], -1)).transpose(1, 2).flatten(1, 2)

    def faint(self) -> Tensor:
        """`[C]` whether a channel's squares are 0, or too small to be held."""
        return self.power.flatten()[:: self.repeats] < 1e4 * torch.finfo(self.power.dtype).tiny

    def underflows(self) -> bool:
        """Whether a channel is faint, but not zero."""
        return bool(self.response()[self.faint()].any())

    def zeros(self) -> Tensor:
        return self.unit.new_zeros(self.unit.shape[0], self.users, self.subcarriers, 2)
