"""The channel models of 3GPP TR 38.901, whose rays Sionna draws on the CPU."""

import copy
import functools
import math
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from omod_torch.guards import choice, number, whole_fields
from omod_torch.link import ofdm
from omod_torch.link.channels import Model, ShortWindowWarning, Size
from omod_torch.link.sionna import load_phy, seeded, usual_settings

_PRECURSOR = 4  # taps kept before the first path, for the leakage of fractional delays
_USERS_AT_ONCE = 96
_MOST_LOST, _LEAST_SPREAD = 0.03, 0.9
_ON_THE_CPU = {"precision": "single", "device": "cpu"}


class Rays(NamedTuple):
    """Each `[users, rays]`."""

    gain: Tensor
    delay: Tensor
    """In seconds."""
    sine: Tensor
    """The share of its direction of arrival that lies along the array."""
    doppler: Tensor
    """Its shift, as a share of the largest at the user's speed."""


@dataclass(frozen=True)
class ThreeGpp(Model):
    """Uplink channels of 3GPP TR 38.901 V19.2, on a half-wavelength linear array.

    Power control is ideal: every user's response is scaled to the power `gain`. The default
    equals the paper's channel, so an SNR means the same on both. A call gives taps
    `[frames, M, N, taps]`.

    Args:
        model: `cdl_a` to `cdl_e`, or `umi`. A CDL fixes its cluster angles, so the array is
            turned by a random bearing within ±60° for each user.
        taps: samples of the impulse response that are kept. A warning says when the paths beyond
            them hold over 3% of the power, or a tenth of the delay spread.
        carrier_frequency: in Hz.
        subcarrier_spacing: in Hz. The sampling rate is W times this.
        delay_spread: in seconds, for a CDL.
        speed: of every user, in km/h, in a random horizontal direction.

    Examples:
        >>> import torch, omod_torch as omod
        >>> from omod_torch import sionna
        >>> system = omod.System(8, 2, 64, 16, channel=sionna.ThreeGpp("cdl_a"))
        >>> system.sample(1, 10.0, torch.Generator().manual_seed(0)).h.shape
        torch.Size([1, 8, 2, 64])
    """

    model: str = "cdl_c"
    taps: int = 24
    gain: float = 16.0
    carrier_frequency: float = ofdm.CARRIER_FREQUENCY
    subcarrier_spacing: float = ofdm.SUBCARRIER_SPACING
    delay_spread: float = 300e-9
    speed: float | None = None
    revision = 2

    def __post_init__(self) -> None:
        choice("3GPP model", self.model, [*(f"cdl_{letter}" for letter in "abcde"), "umi"])
        whole_fields(self, taps=_PRECURSOR + 1)
        for name in ("gain", "carrier_frequency", "subcarrier_spacing", "delay_spread"):
            number(name, getattr(self, name), 0, above=True)
        if self.delay_spread > 1e-3:
            raise ValueError(
                f"delay_spread is in seconds, and {self.delay_spread:g} s fits no window of taps: "
                f"for {self.delay_spread:g} ns write {self.delay_spread:g}e-9"
            )
        if self.model == "umi" and self.delay_spread != ThreeGpp.delay_spread:
            warnings.warn("UMi draws its delay spreads: delay_spread is for a CDL", stacklevel=3)
        self.doppler  # noqa: B018

    @property
    def doppler(self) -> float:
        return ofdm.doppler_shift(self.speed, self.carrier_frequency, self.subcarrier_spacing)

    def _draw(self, size: Size, generator: Generator, times: Any, device: torch.device) -> Tensor:
        frames, antennas, users, subcarriers = size
        rate = subcarriers * self.subcarrier_spacing
        moments = torch.zeros(1, dtype=torch.float32, device=device) if times is None else times
        shape = (frames, len(moments), antennas, users, self.taps)
        taps = torch.empty(shape, dtype=torch.complex64, device=device)
        with seeded(generator) as phy, usual_settings(device.type):
            for part in taps.split(max(1, _USERS_AT_ONCE // users)) if frames else ():
                drawn = self.rays(phy, len(part), users)
                self._check_window(drawn, rate)
                by_frame = (x.to(device).split(users) for x in drawn)
                for frame, *own in zip(part, *by_frame, strict=True):
                    frame.copy_(self._responses(Rays(*own), antennas, rate, moments))
        return taps[:, 0] if times is None else taps

    def _responses(self, drawn: Rays, antennas: int, rate: float, times: Tensor) -> Tensor:
        """`[T, M, N, L]` for one frame's rays."""
        samples = torch.arange(self.taps, device=times.device) - _PRECURSOR
        pulses = torch.sinc(samples - drawn.delay[..., None] * rate)
        gains = drawn.gain[:, None] * ofdm.turned(self.doppler * drawn.doppler, times)
        columns = (gains.mT[..., None] * pulses[:, :, None]).flatten(2)
        taps = (steering(drawn.sine, antennas) @ columns).unflatten(2, (len(times), -1))
        power = torch.view_as_real(taps).square().sum((1, 2, 3, 4)) / (antennas * len(times))
        return (taps * (self.gain / power).sqrt()[:, None, None, None]).permute(2, 1, 0, 3)

    def _check_window(self, drawn: Rays, rate: float) -> None:
        power, lags = drawn.gain.abs().square(), drawn.delay * rate + _PRECURSOR
        kept = power * (lags < self.taps - 0.5)
        lost, narrowing = 1 - kept.sum(1) / power.sum(1), _spread(kept, lags) / _spread(power, lags)
        cut = (lost > _MOST_LOST) | (narrowing < _LEAST_SPREAD)
        # A rare user of UMi is very spread out at any rate, and is no reason to widen the window.
        if cut.sum() >= (min(len(cut), 3 + len(cut) // 8) if self.model == "umi" else 1):
            lags, order = lags[cut].flatten().sort()
            shares = (power / power.sum(1, keepdim=True))[cut].flatten()[order]
            needed = float(lags[shares.cumsum(0) > 0.9999 * cut.sum()][0]) + _PRECURSOR
            warnings.warn(
                f"At a sampling rate of {rate / 1e6:g} MHz, {self.model} has paths beyond its "
                f"{self.taps} taps. They are cut, which loses power and shortens the delay spread: "
                f"set channel.taps={2 ** math.ceil(math.log2(needed))}.",
                ShortWindowWarning,
                stacklevel=2,
            )

    def rays(self, phy: Any, frames: int, users: int) -> Rays:
        """Each user's rays, for `frames` · `users` users."""
        single = _single_antennas(self.carrier_frequency)[1]
        return one_by_one(single, self.asked(phy, frames, users))

    def asked(self, phy: Any, frames: int, users: int) -> dict[str, Any]:
        """Sionna's draw of the clusters and of the places."""
        ends = {**_single_antennas(self.carrier_frequency)[0], "direction": "uplink", **_ON_THE_CPU}
        heading = 2 * math.pi * torch.rand(frames * users, dtype=torch.float32)
        velocity = torch.stack((heading.cos(), heading.sin(), 0 * heading), -1)
        if self.model != "umi":
            turn = torch.zeros(frames * users, 3, dtype=torch.float32)
            turn[:, 0].uniform_(-math.pi / 3, math.pi / 3)
            arguments = (self.model[-1].upper(), self.delay_spread, self.carrier_frequency)
            ends |= {"bs_orientation": turn, "ut_velocity": velocity}
            cdl = phy.channel.tr38901.CDL(*arguments, **ends)
            return asked_of(phy, cdl, frames * users, 1, 1.0)
        ends |= {"enable_pathloss": False, "enable_shadow_fading": False}
        umi = phy.channel.tr38901.UMi(self.carrier_frequency, "low", **ends)
        places = list(phy.channel.gen_single_sector_topology(frames, users, "umi", **_ON_THE_CPU))
        places[4] = velocity.view(frames, users, 3)
        umi.set_topology(*places)
        return asked_of(phy, umi, 1, 1.0)


def _spread(power: Tensor, lags: Tensor) -> Tensor:
    """Each user's root-mean-square delay spread in samples, with that of the pulse."""
    shares = power / (power.sum(1, keepdim=True) + 1e-30)
    centre = (shares * lags).sum(1, keepdim=True)
    return ((shares * (lags - centre).square()).sum(1) + 0.25).sqrt()


@functools.cache
def _single_antennas(carrier: float) -> tuple[dict[str, Any], Any]:
    """One antenna for each end, and their generator of coefficients."""
    models = load_phy().channel.tr38901
    user, station = (
        models.AntennaArray(1, 1, "single", "V", pattern, carrier, **_ON_THE_CPU)
        for pattern in ("omni", "38.901")
    )
    single = models.ChannelCoefficientsGenerator(carrier, user, station, False, **_ON_THE_CPU)
    return {"ut_array": user, "bs_array": station}, single


# The rays of a 3GPP channel model: drawn by Sionna for one antenna, and spread over an array here.
#
# Sionna carries every ray through every antenna's polarisation matrix. All our antennas are alike,
# so that is needed once, and the array is then a table of phases.

# TR 38.901, table 7.5-5: how far each ray of the two strongest clusters lags, in delay spreads.
_LAGS = [0.0] * 8 + [1.28] * 4 + [2.56] * 4 + [1.28] * 2 + [0.0] * 2


class _Asked(Exception):
    """Carries a call's arguments out of a model, which then need not work out the answer."""


def _spy(*values: Any, **named: Any) -> None:
    names = ("num_time_samples", "sampling_frequency", "k_factor", "rays", "topology", "c_ds")
    raise _Asked(dict(zip(names, values, strict=False)) | named)


def asked_of(phy: Any, model: Any, *arguments: Any) -> dict[str, Any]:
    """What an uplink `model` asks of its generator of coefficients. This spends the model."""
    for held in (vars(model), vars(model).get("_modules", {})):
        kind = phy.channel.tr38901.ChannelCoefficientsGenerator
        held.update({name: _spy for name, value in held.items() if isinstance(value, kind)})
    try:
        model(*arguments)
    except _Asked as asked:
        return asked.args[0]
    raise ImportError("This release of Sionna draws its channels in another way: use 2.2")


def _direction(zenith: Tensor, azimuth: Tensor) -> Tensor:
    across = zenith.sin()
    return torch.stack((across * azimuth.cos(), across * azimuth.sin(), zenith.cos()), -1)


def one_by_one(single: Any, asked: dict[str, Any]) -> Rays:
    """The rays in `asked`. `single` is a generator of coefficients for one antenna at each end."""
    rays, topology, k_factor = copy.copy(asked["rays"]), asked["topology"], asked["k_factor"]
    count, delays = rays.aoa.shape[-1], rays.delays[..., None].expand_as(rays.aoa)
    if (spread := asked.get("c_ds")) is not None:
        strongest = getattr(rays, "strongest_cluster_indices", None)
        strongest = rays.powers.topk(2).indices if strongest is None else strongest
        split = torch.zeros_like(rays.powers).scatter(-1, strongest, 1.0)
        delays = delays + (split * spread[..., None])[..., None] * split.new_tensor(_LAGS[:count])

    # Each ray becomes a cluster, after an empty one that takes the line of sight.
    def listed(x: Tensor, first: Tensor | float) -> Tensor:
        x = x.flatten(3, 4)
        return torch.cat((torch.zeros_like(x[:, :, :, :1]) + first, x), 3)

    delays = listed(delays, delays.amin((3, 4))[..., None])
    rays.powers = listed((rays.powers / count)[..., None].expand_as(rays.aoa), 0.0)
    for name in ("aoa", "aod", "zoa", "zod"):
        sight = getattr(topology, f"los_{name}")[..., None]
        setattr(rays, name, listed(getattr(rays, name), sight)[..., None])
    rays.xpr = listed(rays.xpr, 1.0)[..., None]
    rays.phases = None if rays.phases is None else listed(rays.phases, 0.0)[..., None, :]
    # Sionna sorts by delay, and these keep the order.
    rays.delays = torch.arange(delays.shape[3], dtype=delays.dtype).expand_as(delays)
    gains = single(1, 1.0, k_factor, rays, topology)[0][..., 0, 0, 0]

    a, b, c = topology.rx_orientations[:, None, :, None].unbind(-1)
    x = a.cos() * b.sin() * c.sin() - a.sin() * c.cos()
    y = a.sin() * b.sin() * c.sin() + a.cos() * c.cos()
    axis = torch.stack((x, y, b.cos() * c.sin()), -1)  # the array's, after bearing, tilt and slant
    heading = torch.nn.functional.normalize(topology.velocities, dim=-1)[:, :, None, None]
    sine = (_direction(rays.zoa[..., 0], rays.aoa[..., 0]) * axis).sum(-1)
    doppler = (_direction(rays.zod[..., 0], rays.aod[..., 0]) * heading).sum(-1)
    return Rays(*(x.flatten(0, 2) for x in (gains, delays, sine, doppler)))


def steering(sine: Tensor, antennas: int) -> Tensor:
    """`[users, M, rays]` phases on a half-wavelength array, from two short tables."""
    steps = torch.arange(max(antennas, 8), dtype=sine.dtype, device=sine.device)
    places = (steps[:antennas:8] - (antennas - 1) / 2, steps[:8])
    phases = (math.pi * x[:, None] * sine[:, None] for x in places)
    coarse, fine = (torch.complex(x.cos(), x.sin()) for x in phases)
    return (coarse[:, :, None] * fine[:, None]).flatten(1, 2)[:, :antennas]
