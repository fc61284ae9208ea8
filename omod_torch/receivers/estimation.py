"""Channel estimation from quantized pilots, in the tap domain.

Estimation is detection with the roles exchanged: the P pilot symbols act as a channel with P
antennas, and each real antenna's frequency responses are the unknown of one frame. So it runs on
the detectors' operator, and on the likelihood step of `ep`.
"""

import functools
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.guards.arguments import choice, integer, number, tensor
from omod_torch.link import adc
from omod_torch.link.channels import ShortWindowWarning
from omod_torch.ops.ofdm import OfdmOperator
from omod_torch.ops.select import operator_class
from omod_torch.receivers.antennas import average, disturbance, new_gains
from omod_torch.receivers.taps import Basis, Window
from omod_torch.unfolding import faults, messages

ESTIMATORS = ("least_squares", "bayesian")
# The loop converges about quadratically: after a step this small in the logarithm of the error, of
# the noise and of the gains, the next gains a few percent at most.
_SETTLED, _FEW_FLIPS = 0.25, 0.004
_LEAST_SHARE = 1e-3  # of the mean power, in any tap
_STALE = 0.02  # the change in the taps' precision for which a new profile is taken up


class ChannelEstimate(NamedTuple):
    h: Tensor
    """`[B, M, N, W]` complex."""
    error_var: Tensor
    """`[B]` the expected |error|² of an entry of `h`, on the pilots' tones."""
    noise_var: Tensor
    """`[B]` for a detector: the noise's variance plus what the error in `h` adds."""


@torch.no_grad()
def estimate_channel(
    pilot_q: Tensor,
    pilots: Tensor,
    noise_var: Tensor | float,
    *,
    taps: int,
    gain: float,
    method: str = "bayesian",
    iterations: int = 6,
    learn_profile: bool = True,
    adc_bits: int = 1,
    adc_step: Tensor | float | None = None,
) -> ChannelEstimate:
    """Estimate each frame's channel.

    Args:
        pilot_q: `[B, P, M, W]` complex ADC output for P pilot OFDM symbols.
        pilots: `[B, P, N, W]` complex pilot symbols at the data's power; 0 on unused tones.
        noise_var: a float or `[B]`.
        taps: the length of the impulse responses.
        gain: the mean of |h|². Signs cannot reveal it at high SNR, so it must be known.
        method: `bayesian` runs up to `iterations` of expectation propagation under a Gaussian
            prior on the taps, and learns each antenna's gain, offsets and wrong signs. A stuck
            antenna gets the channel 0. `least_squares` takes the ADC for a gain and white
            distortion.
        learn_profile: learn each user's power in each tap from the antennas; otherwise the
            prior gives all taps and users equal power.
        adc_step: a float or `[B]`; by default the step for the mean input power.
    """
    choice("estimator", method, ESTIMATORS)
    iterations, taps = integer("iterations", iterations), integer("taps", taps)
    number("gain", gain, 0, above=True)
    pilot_q, pilots = tensor("pilot_q", pilot_q), tensor("pilots", pilots)
    check_pilots(pilot_q, pilots, taps)
    real, bits = pilots.dtype.to_real(), adc.check_bits(adc_bits)
    noise_var = torch.as_tensor(noise_var, dtype=real, device=pilots.device).expand(len(pilots))
    if not (noise_var.isfinite() & (noise_var >= 0)).all():
        raise ValueError("noise_var must be finite and not below zero")
    power = torch.view_as_real(pilots.resolve_conj()).square().sum((2, 4)).mean((1, 2))
    step = adc.step_for(power * gain + noise_var, bits) if adc_step is None else adc_step
    given = pilot_q, pilots, noise_var, torch.as_tensor(step).to(power).expand(len(pilots))
    fit = functools.partial(_propagate, iterations=iterations, learn_profile=learn_profile)
    estimate = functools.partial(
        _estimate,
        taps=taps,
        gain=gain,
        bits=bits,
        fit=_least_squares if method == "least_squares" else fit,
    )
    size = 1 if pilots.is_cpu else len(pilots)  # a CPU is fastest on a frame that fits its cache
    found = [estimate(*part) for part in zip(*(x.split(size) for x in given), strict=True)]
    h, error_var = found[0] if len(found) == 1 else map(torch.cat, zip(*found, strict=True))
    return ChannelEstimate(h, error_var, noise_var + power * error_var)


def _estimate(
    pilot_q: Tensor,
    pilots: Tensor,
    noise_var: Tensor,
    step: Tensor,
    taps: int,
    gain: float,
    bits: int,
    fit: Callable[[OfdmOperator, "_TapModel", Tensor], tuple[Tensor, Tensor]],
) -> tuple[Tensor, Tensor]:
    """`h` and its error variance."""
    frames, symbols, antennas, size = pilot_q.shape
    q = torch.view_as_real(pilot_q.to(pilots.dtype).resolve_conj().transpose(1, 2))
    operator = operator_class("auto", size, pilots)
    op = operator(q, torch.view_as_real(pilots.resolve_conj()), size, bits, compact=True)
    if op.wrong_codes():
        raise ValueError(f"pilot_q must hold the odd codes of a {bits}-bit ADC: ±1±1j for one bit")
    unit = op.unit * math.sqrt(gain)  # in which both the pilots and the channel have unit power
    op.step = op.for_frames(step[:, None, None, None]) / unit
    sigma = op.for_frames((noise_var / 2).sqrt()[:, None, None, None]) / unit
    model = _TapModel(pilots / op.unit[::antennas], taps, antennas)
    mean, error = fit(op, model, sigma)
    h = model.response(mean * math.sqrt(gain)).unflatten(0, (frames, antennas))
    return h, (gain * 2 * error / (op.users * symbols * size)).to(noise_var)


def check_pilots(pilot_q: Tensor, pilots: Tensor, taps: int) -> None:
    if not (pilot_q.is_complex() and pilots.is_complex()):
        raise TypeError("pilot_q and pilots must be complex tensors")
    if pilots.ndim != 4 or pilot_q.ndim != 4 or pilot_q[:, :, 0].shape != pilots[:, :, 0].shape:
        raise ValueError(
            f"Expected pilot_q [B, P, M, W] and pilots [B, P, N, W], got {list(pilot_q.shape)} "
            f"and {list(pilots.shape)}"
        )
    if not pilots.isfinite().all() or not pilots.flatten(1).any(1).all():
        raise ValueError("pilots must be finite, and not zero throughout a frame")
    if taps > pilots.shape[-1]:
        raise ValueError(f"{taps} taps do not fit in {pilots.shape[-1]} subcarriers")


class _TapModel:
    """Moves between taps `[B, N · L, M]` and the operator's unknowns."""

    def __init__(self, pilots: Tensor, taps: int, antennas: int) -> None:
        self.users, self.taps, self.antennas = pilots.shape[2], taps, antennas
        self.used = float(pilots.any(2).float().mean())
        self.window = Window(
            torch.arange(taps, device=pilots.device), pilots.shape[3], pilots.dtype
        )
        by_tone = pilots.permute(0, 3, 1, 2).contiguous()
        self.products = by_tone.mH @ by_tone
        self.gram = self.window.gram(self.products.permute(0, 2, 3, 1))

    def project(self, x: Tensor) -> Tensor:
        taps = torch.view_as_complex(x) @ self.window.rows.mH
        return taps.reshape(-1, self.antennas, self.users * self.taps).mT

    def response(self, taps: Tensor) -> Tensor:
        return taps.mT.contiguous().view(-1, self.users, self.taps) @ self.window.rows

    def check_window(self, gradient: Tensor, move: Tensor) -> None:
        """Warn of taps beyond the window, from a `gradient` and the fit's `move` along it."""
        some = slice(None, None, max(1, self.antennas // 8))
        gradient = torch.view_as_complex(gradient).unflatten(0, (-1, self.antennas))[:, some]
        moved = self.response(move[..., some]).view_as(gradient)
        left = gradient - (self.products @ moved.permute(0, 3, 2, 1).contiguous()).permute(
            0, 3, 2, 1
        )
        if len(missed := self.window.missed(left)):
            warnings.warn(self.window.advice(missed), ShortWindowWarning, stacklevel=7)


def _per_antenna(x: Tensor, antennas: int) -> Tensor:
    """A value per frame of the operator, as `[B, 1, M]`."""
    return x.reshape(-1, 1, antennas)


def _least_squares(op: OfdmOperator, model: _TapModel, sigma: Tensor) -> tuple[Tensor, Tensor]:
    """The taps, and the sum over the pilots' samples of the error that they leave."""
    if op.antennas * op.subcarriers < model.users * model.taps:
        raise ValueError("Least squares needs at least N · taps pilot samples: send more pilots")
    matched, noise = messages.bussgang(op, sigma, op.users / 2)
    gram = model.gram.to(torch.complex128)
    inverse = torch.linalg.pinv(gram, rtol=1e-6, hermitian=True)
    rank, mean = (
        (inverse * gram.mT).sum((1, 2)).real,
        inverse.to(model.gram) @ model.project(matched),
    )
    model.check_window(matched, mean)
    return mean, rank * _per_antenna(noise, model.antennas).mean((1, 2))


def _by_real_antenna(op: OfdmOperator, antennas: int) -> faults.Grouping:
    """A frame of the operator is a real antenna, and its antennas are the pilot symbols."""

    def spread(x: Tensor) -> Tensor:
        return (
            x.expand(-1, 1, antennas, -1)
            .reshape(-1, 1, 1, x.shape[-1])
            .expand(-1, 1, op.antennas, 2)
        )

    return faults.Grouping(lambda x: x.sum(2).view(-1, 1, antennas, 2), spread)


def _propagate(
    op: OfdmOperator, model: _TapModel, sigma: Tensor, iterations: int, learn_profile: bool
) -> tuple[Tensor, Tensor]:
    """Each antenna has its own precision. One basis makes all their posteriors diagonal.

    Signs show an antenna's gain only through its SNR. So with one bit the loop holds every gain at
    1 and learns each antenna's noise level instead; with more bits it learns the gains themselves.
    """
    antennas, groups = model.antennas, _by_real_antenna(op, model.antennas)

    def for_op(x: Tensor) -> Tensor:
        return x.to(sigma.dtype).reshape(-1, 1, 1, 1).expand(-1, 1, op.antennas, 2).contiguous()

    power = for_op(torch.full_like(sigma, op.users / 2))
    survey = faults.survey(op, power, sigma.square(), groups, model.used)
    known, belief = survey.faults, messages.first_belief(power, survey.curvature)
    sound = known.trust.amax(3)
    stated = _per_antenna(sigma.square(), antennas) + faults.LEAST_NOISE * op.users / 2
    total = noise = stated
    profile = torch.full_like(model.gram[..., :1].real, 0.5 / model.taps)
    basis, gains = Basis.of(model.gram, profile), sound
    mean, error = (
        model.gram.new_zeros(*model.gram.shape[:2], antennas),
        torch.full_like(sound, 1e10),
    )
    fitted = mean  # the Gram matrix times `mean`, along the vectors of the basis
    for k in range(1, iterations + 1):
        before = mean, error, total, gains, known.flip_rate
        at = groups.handed_back(known)._replace(noise=for_op(noise))
        seen = messages.observe(
            op, belief, at, power, learning=k > 1, lean=True, last=k == iterations
        )
        if k > 1:
            known = faults.learn(op, seen.evidence, belief.variance, known, survey, groups, 0.0)
        # The gradient was scaled for the old precision, so a far lower one would overshoot.
        precision = torch.maximum(seen.precision, 0.8 * belief.site.precision).mean((2, 3))
        precision = _per_antenna(precision, antennas)
        pull = basis.vectors.mH @ model.project(seen.gradient) + precision * fitted
        if op.adc.top > 1:
            gains = new_gains(pull, (basis.values * precision).double(), gains, sound).to(gains)
        elif k > 1:
            excess, information = (
                _per_antenna(x.sum((2, 3)), antennas).double() for x in seen.evidence[2:4]
            )
            doubt = _per_antenna(belief.variance[:, 0, 0, 0], antennas)
            total = disturbance(noise, doubt, excess, information, sound).to(noise)
            noise = torch.maximum(total - doubt, stated / 2)
        variance = gains / (1 + gains * precision * basis.values)
        shares = variance * basis.values
        mean, fitted, error = basis.vectors @ (variance * pull), shares * pull, shares.sum(1, True)
        changes = (
            (before[1] + 1e-20) / (error + 1e-20),
            (total / before[2]) ** 0.6,  # it falls with the error, a step later
            (gains + 1e-9) / (before[3] + 1e-9),
        )
        settled = all(average(x.log().square(), sound).amax() < _SETTLED**2 for x in changes)
        settled = settled and bool((known.flip_rate - before[4]).amax() < _FEW_FLIPS)
        if learn_profile and k < iterations:
            shown = _profile(mean, basis, variance, gains) * (model.users / 2)
            heard = precision.mean(2, keepdim=True) * model.gram.diagonal(0, 1, 2).real[..., None]
            if ((1 / shown + heard) / (1 / profile + heard)).log().abs().mean(1).amax() > _STALE:
                basis, profile, settled = Basis.of(model.gram, shown), shown, False
                fitted = basis.vectors.mH @ (model.gram @ mean)
        if k == iterations or settled:
            break
        leverage, power = error / (op.antennas * op.subcarriers), for_op(gains * (op.users / 2))
        extrinsic = leverage / (1 - (leverage * precision).clamp_max(0.98))
        site = seen.site._replace(precision=for_op(precision))
        belief = messages.Belief(torch.view_as_real(model.response(mean)), for_op(extrinsic), site)
    model.check_window(seen.gradient, precision * (mean - before[0]))
    gains = sound / total / average(1 / total, sound)
    return mean * gains.sqrt(), average(error * gains, sound).flatten()


def _profile(mean: Tensor, basis: Basis, variance: Tensor, gains: Tensor) -> Tensor:
    """The share of the power in each user's taps. Strong antennas count more.

    This is MacKay's fixed point: the energy found, over the share that the pilots determine.
    """
    squares = basis.vectors.real.square() + basis.vectors.imag.square()
    determined = squares @ (gains - variance).sum(2, keepdim=True) / squares.sum(2, keepdim=True)
    profile = (
        torch.view_as_real(mean).square().sum((2, 3))[..., None] / (determined + 1e-20) + 1e-30
    )
    profile = profile + _LEAST_SHARE * profile.mean(1, keepdim=True)
    return profile / profile.sum(1, keepdim=True)
