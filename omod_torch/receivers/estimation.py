"""Channel estimation from quantized pilots, in the tap domain."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from omod_torch.guards import choice, flag, integer, number, require_memory, tensor
from omod_torch.link import adc
from omod_torch.ops import Grouping, Math, Real, likelihood
from omod_torch.ops.likelihood import Adc
from omod_torch.ops.ofdm import OfdmOperator, for_frames, response_of
from omod_torch.ops.select import operator_class
from omod_torch.receivers.antennas import fading
from omod_torch.receivers.inputs import check_codes, check_pilots, per_slot, slot_thresholds
from omod_torch.receivers.pilot_ep import Fit, estimate_taps
from omod_torch.receivers.taps import PilotModel
from omod_torch.runtime.pieces import no_gradient
from omod_torch.steps.quantizer import linearised

ESTIMATORS = ("least_squares", "bayesian")
# On a CPU. More frames share the cost of each step in Python, until they outgrow the cache.
_SAMPLES_AT_ONCE = 3 * 2**20


class ChannelEstimate(NamedTuple):
    """What `estimate_channel` returns. Give a detector its `h` and its `noise_var`.

    Examples:
        >>> import torch, omod_torch as omod
        >>> f = omod.System(32, 2, 64, 4).sample(3, 5.0, torch.Generator().manual_seed(0), pilots=2)
        >>> found = omod.estimate_channel(f.pilot_q, f.pilots, f.noise_var, taps=16, gain=16.0)
        >>> found.h.shape, bool((found.noise_var > f.noise_var).all())
        (torch.Size([3, 32, 2, 64]), True)
    """

    h: Tensor
    """`[B, M, N, W]` complex."""
    error_var: Tensor
    """`[B]` the expected |error|² of an entry of `h`, on the pilots' tones."""
    noise_var: Tensor
    """`[B]` for a detector: the noise's variance plus what the error in `h` adds. An error in an
    antenna's amplitude adds nothing, since it changes no sign."""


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
    thresholds: Tensor | None = None,
) -> ChannelEstimate:
    """Estimate each frame's channel.

    Args:
        pilot_q: `[B, P, M, W]` complex ADC output for P pilot OFDM symbols.
        pilots: `[B, P, N, W]` complex pilot symbols at the data's power; 0 on unused tones.
        noise_var: the variance of the complex noise, a float or `[B]`.
        taps: the length of the impulse responses.
        gain: the mean of |h|². Signs cannot reveal it at high SNR, so it must be known.
        method: `bayesian` runs up to `iterations` of expectation propagation under a Gaussian
            prior on the taps, and learns each antenna's gain, offsets and wrong signs. A stuck
            antenna gets the channel 0. `least_squares` takes the ADC for a gain and white
            distortion, and has neither iterations nor a profile.
        learn_profile: learn each user's power in each tap from the antennas; otherwise the
            prior gives all taps and users equal power.
        adc_step: a float or `[B]`; by default the step for the mean input power.
        thresholds: the comparators', complex and in the units of h s: `[B, M, W]`, `[M, W]` or
            `[M, 1]`, or with four axes any shape that broadcasts to `pilot_q`.

    Examples:
        >>> import torch, omod_torch as omod
        >>> f = omod.System(32, 2, 64, 4).sample(3, 5.0, torch.Generator().manual_seed(0), pilots=2)
        >>> found = omod.estimate_channel(f.pilot_q, f.pilots, f.noise_var, taps=16, gain=16.0)
        >>> bool((found.h - f.h).norm() < 0.5 * f.h.norm())
        True
    """
    choice("estimator", method, ESTIMATORS)
    iterations, taps = integer("iterations", iterations), integer("taps", taps)
    number("gain", gain, 0, above=True)
    pilot_q, pilots = tensor("pilot_q", pilot_q), tensor("pilots", pilots)
    check_pilots(pilot_q, pilots, taps)
    (frames, count, antennas, size), users = pilot_q.shape, pilots.shape[2]
    bits, learn_profile = adc.check_bits(adc_bits), flag("learn_profile", learn_profile)
    noise_var = per_slot("noise_var", noise_var, pilots)
    if not frames:
        return ChannelEstimate(pilots.new_zeros(0, antennas, users, size), noise_var, noise_var)
    fitting = max(1, _SAMPLES_AT_ONCE // (count * antennas * size + (users * taps) ** 2))
    at_once = min(frames, fitting) if pilots.is_cpu else frames
    values = 2 * frames * antennas * users * size + 6 * at_once * (users * taps) ** 2
    need = (values + 4 * at_once * count * antennas * size) * pilots.element_size()
    what = f"Estimating {frames} channels of {antennas}x{users}x{size} with {taps} taps"
    require_memory(need, what, "Pass fewer frames at a time, or lower taps.", pilots.device)
    power = 2 * users * torch.view_as_real(pilots.resolve_conj()).square().mean((1, 2, 3, 4))
    step = adc.step_for(power * gain + noise_var, bits) if adc_step is None else adc_step
    given = [pilot_q, pilots, noise_var, per_slot("adc_step", step, pilots)]
    if bits > 1 and not given[3].all():
        raise ValueError("adc_step must be above 0")
    if (t := slot_thresholds("thresholds", thresholds, pilot_q, pilots)) is not None:
        given += (t,)
    bayesian = partial(estimate_taps, iterations=iterations, learn_profile=learn_profile)
    fit: Any = _least_squares if method == "least_squares" else bayesian
    parts = zip(*(x.split(at_once) for x in given), strict=True)
    found = zip(*[_estimate(taps, gain, bits, fit, *part) for part in parts], strict=True)
    h, error_var, in_scale = (x[0] if len(x) == 1 else torch.cat(x) for x in found)
    return ChannelEstimate(h, error_var + in_scale, noise_var + power * error_var)


def _estimate(
    taps: int, gain: float, bits: int, fit: Callable[..., Fit], *given: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """`h`, and the variances of its error across and along each antenna's channel."""
    pilot_q, pilots, noise_var, step, *thresholds = given
    (frames, symbols, antennas, size), users = pilot_q.shape, pilots.shape[2]
    q, pilots = pilot_q.to(pilots.dtype).resolve_conj(), pilots.resolve_conj()
    unknown = q.real.new_zeros(frames, antennas, 1, size, 2)  # until `with_taps` gives it a channel
    op = operator_class("auto", pilots)(torch.view_as_real(q), unknown, size, bits, compact=True)
    if op.wrong_codes():
        check_codes("pilot_q", pilot_q, bits)
    op.wiring = Grouping(
        lambda x: x.unflatten(0, (frames, symbols)).sum(1),
        lambda x: for_frames(x.expand(-1, -1, antennas, 2), symbols).contiguous(),
    )
    rms = (2 * torch.view_as_real(pilots).flatten(3).square().mean((1, 2, 3), keepdim=True)).sqrt()
    unit = rms * math.sqrt(gain)  # in which both the pilots and the channel have unit power
    op.step = op.for_frames(step.view_as(unit) / unit)
    for t in thresholds:
        op.set_thresholds(torch.view_as_real(t / unit).flatten(0, 1))
    model = PilotModel(pilots / rms, taps)
    with no_gradient(pilots):
        found = fit(op, model, op.for_frames((noise_var / 2).sqrt().view_as(unit) / unit))
    model.check_window(found.leftover)
    h = response_of(found.taps * math.sqrt(gain), model.window.rows)
    error = (gain * 2 * found.error / (users * symbols * size)).to(noise_var)
    return h, error, gain * found.scale_error


def _score(
    xp: Math, z: Real, q: Real, sigma: Real, step: Real, *, adc: Adc
) -> tuple[None, Real, Real]:
    return None, *likelihood.message(xp, z, q, sigma, step, adc=adc)


def _least_squares(op: OfdmOperator, model: PilotModel, sigma: Tensor) -> Fit:
    """With each antenna's ADC as a gain and white distortion, as in `steps/quantizer.py`."""
    if model.samples < model.users * model.taps:
        raise ValueError("Least squares needs at least N · taps pilot samples: send more pilots")
    total = sigma.square() + model.users / 2
    _, score, slopes = op.sweep(_score, None, total.sqrt(), op.step, adc=op.adc)
    slope = op.grouping.gather(slopes).mean(3, keepdim=True).mT / model.samples
    gain, noise = linearised(slope, total[:: model.count], model.users / 2)
    gram = model.gram.to(torch.complex128)
    inverse = torch.linalg.pinv(gram, rtol=1e-6, hermitian=True)
    rank = (inverse * gram.mT).sum((1, 2)).real
    taps = inverse.to(model.gram) @ model.project(op, score)
    # Signs give every antenna the same power, whatever its taps have.
    unsure = fading(taps).flatten() / 4 * (op.adc.top == 1)
    error = rank * noise.mean((1, 2, 3))
    return Fit(taps * gain[:, 0], error, unsure, model.leftover(op, score, taps))
