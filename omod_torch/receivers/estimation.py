"""Channel estimation from quantized pilots, in the tap domain.

Estimation is detection with the roles exchanged: the P pilot symbols act as a channel with P
antennas, and each real antenna's frequency responses are the unknown of one frame. So it runs on
the detectors' operator, and on the likelihood step of `ep`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.guards.arguments import choice, integer, number
from omod_torch.link import adc
from omod_torch.link.ofdm import frequency_response
from omod_torch.ops.ofdm import OfdmOperator
from omod_torch.ops.select import operator_class
from omod_torch.unfolding import messages

ESTIMATORS = ("least_squares", "bayesian")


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
        method: `bayesian` runs `iterations` of expectation propagation under a Gaussian prior on
            the taps. `least_squares` takes the ADC for a gain and white distortion.
        learn_profile: learn each user's power in each tap from the antennas; otherwise the
            prior gives all taps and users equal power.
        adc_step: a float or `[B]`; by default the step for the mean input power.
    """
    choice("estimator", method, ESTIMATORS)
    integer("iterations", iterations)
    number("gain", gain, 0, above=True)
    _check(pilot_q, pilots, integer("taps", taps))
    frames, symbols, antennas, size = pilot_q.shape
    users, real = pilots.shape[2], pilots.dtype.to_real()
    noise_var = torch.as_tensor(noise_var, dtype=real, device=pilots.device).expand(frames)
    if not (noise_var.isfinite() & (noise_var >= 0)).all():
        raise ValueError("noise_var must be finite and not below zero")
    q = torch.view_as_real(pilot_q.to(pilots.dtype).resolve_conj().transpose(1, 2))
    operator = operator_class("auto", size, pilots)
    op = operator(q, torch.view_as_real(pilots.resolve_conj()), size, adc.check_bits(adc_bits))
    if not op.codes_are_valid():
        raise ValueError(
            f"pilot_q must hold the odd codes of a {adc_bits}-bit ADC: ±1±1j for one bit"
        )
    power = users * op.power[::antennas].flatten()  # sent, per time sample
    if adc_step is None:
        adc_step = adc.step_for(power * gain + noise_var, adc_bits)
    # Units in which both the pilots and the channel have unit power.
    unit = op.unit * math.sqrt(gain)
    op.step = (
        op.gram.for_frames(torch.as_tensor(adc_step).to(unit).expand(frames)[:, None, None, None])
        / unit
    )
    sigma = op.gram.for_frames((noise_var / 2).sqrt()[:, None, None, None]) / unit
    model = _TapModel(pilots / op.unit[::antennas], taps, antennas)
    if method == "least_squares":
        mean, covariance = _least_squares(op, model, sigma)
    else:
        mean, covariance = _propagate(op, model, sigma, iterations, learn_profile)
    error_var = (gain * 2 * _trace(covariance, model.gram) / (users * symbols * size)).to(real)
    h = model.response(mean).unflatten(0, (frames, antennas)) * math.sqrt(gain)
    return ChannelEstimate(h, error_var, noise_var + power * error_var)


def _check(pilot_q: Tensor, pilots: Tensor, taps: int) -> None:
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
    """Moves between taps `[B, N · L, M]`, in double precision, and the operator's unknowns."""

    def __init__(self, pilots: Tensor, taps: int, antennas: int) -> None:
        self.users, self.size = pilots.shape[2:]
        self.taps, self.antennas, self.dtype = taps, antennas, pilots.dtype
        wide = pilots.to(torch.complex128)
        lags = torch.fft.ifft(torch.einsum("bpiw,bpjw->bijw", wide.conj(), wide), norm="forward")
        delay = torch.arange(taps, device=pilots.device)
        blocks = lags[..., (delay[:, None] - delay) % self.size]
        self.gram = blocks.transpose(2, 3).flatten(3).flatten(1, 2)
        self.rows = frequency_response(
            torch.eye(taps, dtype=self.dtype, device=pilots.device), self.size
        )

    def project(self, x: Tensor) -> Tensor:
        taps = torch.view_as_complex(x) @ self.rows.mH
        return taps.reshape(-1, self.antennas, self.users * self.taps).mT.to(torch.complex128)

    def response(self, taps: Tensor) -> Tensor:
        return taps.mT.reshape(-1, self.users, self.taps).to(self.dtype) @ self.rows


def _trace(a: Tensor, b: Tensor) -> Tensor:
    return (a * b.mT).sum((1, 2)).real


def _first_belief(op: OfdmOperator, sigma: Tensor) -> messages.Belief:
    return messages.no_belief(op, torch.full_like(sigma, op.users / 2))


def _frame_noise(seen: messages.Observation, antennas: int) -> Tensor:
    return seen.variance.view(-1, antennas).mean(1).double()[:, None, None]


def _least_squares(op: OfdmOperator, model: _TapModel, sigma: Tensor) -> tuple[Tensor, Tensor]:
    if op.antennas * op.subcarriers < model.users * model.taps:
        raise ValueError("Least squares needs at least N · taps pilot samples: send more pilots")
    seen = messages.observe(op, _first_belief(op, sigma), sigma)
    inverse = torch.linalg.pinv(model.gram, rtol=1e-6, hermitian=True)
    return inverse @ model.project(seen.matched), inverse * _frame_noise(seen, model.antennas)


def _propagate(
    op: OfdmOperator, model: _TapModel, sigma: Tensor, iterations: int, learn_profile: bool
) -> tuple[Tensor, Tensor]:
    belief = _first_belief(op, sigma)
    profile = torch.full_like(model.gram[..., 0].real, 0.5 / model.taps)
    for k in range(1, iterations + 1):
        seen = messages.observe(op, belief, sigma)
        noise = _frame_noise(seen, model.antennas)
        factor = torch.linalg.cholesky(model.gram / noise + torch.diag_embed(1 / profile))
        covariance = torch.cholesky_inverse(factor)
        mean = covariance @ model.project(seen.matched) / noise
        if k == iterations:
            break
        if learn_profile:  # an EM step, with the total power kept at what is known
            profile = mean.abs().square().mean(2) / 2 + covariance.diagonal(dim1=1, dim2=2).real
            profile = profile * (model.users / 2 / profile.sum(1, keepdim=True))
        share = _trace(covariance, model.gram) / noise.flatten() / (op.antennas * op.subcarriers)
        s = torch.view_as_real(model.response(mean))
        share = op.gram.for_frames(share.to(s.dtype)[:, None, None, None])
        belief = messages.extrinsic_belief(seen, s, seen.matched - op.gram @ s, share)
    return mean, covariance
