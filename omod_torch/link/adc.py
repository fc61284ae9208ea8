"""The uniform mid-rise ADC. Its outputs are the odd levels ±1, ±3, ..., ±(2^bits - 1).

With step Δ, code k stands for the input interval from (k - 1) Δ/2 to (k + 1) Δ/2, and the two
outermost intervals are unbounded. One bit is the sign, whatever the step.
"""

import zlib
from typing import Any

import torch
from torch import Tensor

from omod_torch.guards.arguments import among, number, tensor
from omod_torch.link.random import complex_normal

# Step of least mean squared error for a unit-variance Gaussian input (Max, 1960).
UNIT_STEP = {1: 1.596, 2: 0.9957, 3: 0.5860, 4: 0.3352}


def check_bits(adc_bits: int) -> int:
    if not among(adc_bits, UNIT_STEP):
        raise ValueError(f"adc_bits must be 1, 2, 3 or 4, got {adc_bits!r}")
    return int(adc_bits)


def step_for(power: Tensor, bits: int) -> Tensor:
    """The step for a complex input of mean power `power`."""
    return UNIT_STEP[bits] * (power / 2).sqrt()


def quantize(received: Tensor, bits: int, step: Tensor) -> Tensor:
    """Codes for complex `received [..., M, W]`, with `step [...]`. Zero counts as positive."""
    parts = torch.view_as_real(received)
    half = 2 ** (bits - 1)
    if bits > 1:
        parts = parts / step.clamp_min(torch.finfo(step.dtype).tiny)[..., None, None, None]
    return torch.view_as_complex(parts.floor().clamp_(-half, half - 1).mul_(2).add_(1))


def signs(samples: Tensor) -> Tensor:
    """±1±1j from complex samples of any shape. A part that is exactly 0 counts as positive.

    Examples:
        >>> import torch, omod_torch as omod
        >>> omod.signs(torch.tensor([0.3 - 2j, -0.1 + 0j]))
        tensor([ 1.-1.j, -1.+1.j])
    """
    samples = tensor("samples", samples)
    if not samples.is_complex() or not samples.isfinite().all():
        raise ValueError("samples must be complex, with no NaN or Inf")
    return quantize(samples.resolve_conj(), 1, torch.ones(()))


MOST_LEVEL = 100.0
"""Beyond this hardly a sign depends on the signal."""


def for_codes(name: str, value: Any, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Thresholds for codes of the `shape [..., M, W]`, as `[..., M, W or 1]` of the type `like`."""
    t = torch.tensor(value, dtype=like.dtype) if type(value) is complex else value
    if isinstance(t, int | float) or not (t := tensor(name, t)).is_complex():
        raise TypeError(
            f"{name} must be complex, with the real and the imaginary comparator's threshold in "
            "the units of h s. Only a System takes a level, and gives frames.thresholds."
        )
    if t.ndim > len(shape) or any(a != 1 and a != b for a, b in zip(t.shape[::-1], shape[::-1])):  # noqa: B905
        cause = f"{name} of shape {list(t.shape)} do not broadcast to the signs, {list(shape)}"
        raise ValueError(f"{cause}. One for each antenna is [M, 1].")
    if t.ndim == 1 and len(t) == shape[-2] > 1:
        cause = f"{name} of shape {list(t.shape)} may be meant for the antennas or the samples"
        raise ValueError(f"{cause}: pass {name}[:, None] or {name}[None]")
    t = t.to(like.device, like.dtype)[(None,) * max(0, 2 - t.ndim)]
    return t.expand(*t.shape[:-2], shape[-2], t.shape[-1])


def constant(name: str, value: Any, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """`for_codes`, known to be finite and with no gradient."""
    t = for_codes(name, value, shape, like).detach().resolve_conj()
    if not t.isfinite().all():
        raise ValueError(f"{name} holds NaN or Inf")
    return t


def checked(value: Any, fixed: object, antennas: int, size: int) -> float | Tensor | None:
    """A `System`'s `thresholds`: a level, or a tensor `[M, W or 1]`."""
    if not isinstance(fixed, bool | None):
        raise TypeError(f"fixed_thresholds must be true or false, got {fixed!r}")
    if value is None:
        return None
    if not isinstance(value, complex | list) and not getattr(value, "ndim", 0):
        if (level := number("thresholds", value, 0)) > MOST_LEVEL:
            raise ValueError(f"thresholds is their deviation over the signal's, got {value}")
        return level
    t = constant("thresholds", value, (antennas, size), torch.zeros((), dtype=torch.complex128))
    if fixed is not None and fixed != (t.shape[1] == 1):
        raise ValueError("A tensor of thresholds is fixed if it is [M, 1]: omit fixed_thresholds")
    return t.clone()


def draw(
    given: float | Tensor | None, power: Tensor, shape: tuple[int, int], generator: torch.Generator
) -> Tensor | None:
    """`[B, M, samples or 1]` for signals of the mean `power [B]`; `shape` is that of a frame's.

    The `generator` does not advance, so that every level meets the same channels, bits and noise.
    """
    if isinstance(given, Tensor):
        t = given.to(power.device, power.dtype.to_complex())
        if t.shape[1] > 1:
            t = t.repeat(1, -(-shape[1] // t.shape[1]))[:, : shape[1]]
        return t.expand(len(power), -1, -1)
    if not given:
        return None
    seed = zlib.crc32(generator.get_state().numpy().tobytes())
    own = type(generator)(generator.device).manual_seed(seed)
    unit = complex_normal((len(power), *shape), own, power.device)
    return unit * (given * power.sqrt())[:, None, None]


def centred(q: Tensor, t: Tensor | None, power: Any, step: Any, bits: int) -> Tensor:
    """The ADC outputs less their mean at the thresholds `t`, for a Gaussian input of this `power`.

    What is left is the signal times a gain, plus distortion (Bussgang, 1952). Each of the ADC's
    thresholds u adds erf(-u / √power) to the mean.
    """
    if t is None:
        return q
    parts, half = torch.view_as_real(t.resolve_conj()), 2 ** (bits - 1)
    mean = sum(((parts + k * step) / -(power**0.5)).erf() for k in range(1 - half, half))
    return q - torch.view_as_complex(torch.as_tensor(mean))
