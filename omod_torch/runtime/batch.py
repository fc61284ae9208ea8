"""Check a call's shapes, and cut its leading axes into pieces of channels and their frames."""

import itertools
import math
import numbers
from typing import Any, NamedTuple

import torch
from torch import Tensor

from omod_torch.guards import tensor
from omod_torch.guards.memory import device_memory, require_memory
from omod_torch.link.adc import for_codes
from omod_torch.ops.portable import valid_codes
from omod_torch.runtime.problem import Problem
from omod_torch.runtime.result import Detection

PIECE_BYTES = 5 * 2**23
"""Of the inputs in a piece on a CPU, where more gains nothing."""


def piece_bytes(device: torch.device) -> int:
    """An accelerator wants long kernels."""
    return PIECE_BYTES if device.type == "cpu" else device_memory(device) // 16


class Piece(NamedTuple):
    """C channels with T frames each, as real tensors."""

    q: Tensor
    """`[C, T, M, W, 2]`."""
    h: Tensor
    """`[C, M, N, W, 2]`."""
    noise_var: Tensor
    """`[C]`."""
    adc_step: Tensor | None = None
    """`[C]`."""
    known: Tensor | None = None
    """`[C, T, K, W, 2]`: what a yardstick knows beyond q."""
    prior_llr: Tensor | None = None
    """`[C, T, N, W, bits]`."""
    thresholds: Tensor | None = None
    """`[C, T, M, W or 1, 2]`."""

    def channels(self, chosen: Tensor) -> "Piece":
        if len(chosen) == len(self.q):
            return self
        return Piece._make(x if x is None else x.index_select(0, chosen) for x in self)

    def symbol(self, t: int) -> "Piece":
        own = {name: getattr(self, name) for name in ("q", "known", "prior_llr", "thresholds")}
        return self._replace(**{k: x[:, t : t + 1] for k, x in own.items() if x is not None})


def _check_tensors(q: Tensor, h: Tensor) -> None:
    for name, x, axes in (("q", q, "M, W"), ("h", h, "M, N, W")):
        if x.dtype not in (torch.complex64, torch.complex128):
            cause = f"{name} must be complex64 or complex128, got {x.dtype}."
            raise TypeError(
                f"{cause} torch.view_as_complex converts float (real, imaginary) pairs."
            )
        if x.ndim < len(axes.split(",")):
            raise ValueError(f"{name} must have shape [..., {axes}], got {list(x.shape)}")
    if q.device != h.device:
        raise ValueError(f"q is on {q.device} and h on {h.device}: move them to one device")
    antennas, users, size = h.shape[-3:]
    if q.shape[-2] != antennas or q.shape[-1] != size:
        hint = "Antennas come first, and time or subcarrier is always the last axis."
        if tuple(q.shape[-2:]) == (size, antennas):
            hint = "q looks transposed: pass q.mT."
        elif tuple(q.shape[-2:]) == (users, size):
            hint = "h looks transposed: pass h.transpose(-3, -2)."
        elif q.shape[-2] == antennas and size < q.shape[-1]:
            hint = "If h holds taps, pass torch.fft.fft(taps, W); if q has a cyclic prefix, cut it."
        shapes = f"q [..., M, W] = {list(q.shape)} and h [..., M, N, W] = {list(h.shape)}"
        raise ValueError(f"The shapes {shapes} disagree. {hint}")
    if antennas == 0 or users == 0 or size == 0:
        raise ValueError(f"h needs an antenna, a user and a subcarrier, got shape {list(h.shape)}")


def _real_values(name: str, value: Any, like: Tensor) -> Tensor:
    dtype = torch.float32 if like.dtype == torch.complex64 else torch.float64
    if isinstance(value, numbers.Real):
        return torch.full((), float(value), dtype=dtype, device=like.device)
    if type(value) is Tensor and value.dtype is dtype and value.is_cpu and like.is_cpu:
        return value
    try:
        values = torch.as_tensor(value, device=like.device)
    except (TypeError, RuntimeError, ValueError) as error:
        raise TypeError(f"{name} must be a float or a real tensor, got {value!r}") from error
    if values.is_complex():
        raise TypeError(f"{name} must be real, got {values.dtype}")
    return values.to(like.device, dtype)


def _broadcast(shapes: list[tuple[int, ...]]) -> tuple[int, ...] | None:
    """`torch.broadcast_shapes`, which takes longer than a small detection; None on a mismatch."""
    if (given := [shape for shape in shapes if shape]) and given.count(given[0]) == len(given):
        return given[0]
    lead = [1] * max(len(shape) for shape in shapes)
    for shape in shapes:
        for axis, size in enumerate(shape, start=len(lead) - len(shape)):
            if lead[axis] == 1:
                lead[axis] = size
            elif size != 1 and size != lead[axis]:
                return None
    return tuple(lead)


class Batch:
    """The inputs of one call, with the axes that share a channel moved last.

    Frames share a channel, and its preparation, along axes that only q has. The precision is h's.
    """

    def __init__(
        self,
        q: Tensor,
        h: Tensor,
        noise_var: Any,
        adc_step: Any,
        known: Tensor | None = None,
        prior_llr: Any = None,
        thresholds: Any = None,
    ) -> None:
        q, h = tensor("q", q), tensor("h", h)
        _check_tensors(q, h)
        self.q, self.h, self.known = q, h, known
        self.noise_var = _real_values("noise_var", noise_var, h)
        self.adc_step = None if adc_step is None else _real_values("adc_step", adc_step, h)
        shapes = [tuple(h.shape[:-3]), tuple(self.noise_var.shape)]
        shapes.append(() if self.adc_step is None else tuple(self.adc_step.shape))
        lead = _broadcast([*shapes, tuple(q.shape[:-2])])
        if lead is None:
            raise ValueError(
                f"The leading shapes do not broadcast: q has {list(q.shape[:-2])}, h "
                f"{list(shapes[0])}, noise_var {list(shapes[1])} and adc_step {list(shapes[2])}. "
                "For T symbols on one channel, pass q [B, T, M, W], h [B, 1, M, N, W] and "
                "noise_var [B, 1]."
            )
        self.lead, self.own = lead, _broadcast([*shapes, (1,) * len(lead)]) or ()
        self.prior_llr = None if prior_llr is None else _real_values("prior_llr", prior_llr, h)
        self.thresholds = None
        if thresholds is not None:
            self.thresholds = for_codes("thresholds", thresholds, (*lead, *q.shape[-2:]), h)
        axes = range(len(lead))
        self.order = [a for a in axes if self.own[a] != 1] + [a for a in axes if self.own[a] == 1]
        self.channels = math.prod(self.own)
        self.repeats = math.prod([lead[a] for a in axes if self.own[a] == 1])

    def pieces(self, taped: bool = False) -> list[tuple[int, int, int, int]]:
        """Ranges of channels and of their frames, in the order of `restore`.

        On a CPU, a tape works on one channel for each thread at a time, and so takes more at once.
        """
        channels, repeats = self.channels, self.repeats
        if torch.compiler.is_compiling():
            return [(0, channels, 0, repeats)]
        antennas, users, size = self.h.shape[-3:]
        item, device = self.h.element_size() * size, self.h.device
        channel, frame = item * users * (antennas + 3 * users), item * (4 * antennas + 12 * users)
        if channels * (channel + repeats * frame) <= PIECE_BYTES:
            return [(0, channels, 0, repeats)]
        frame += item * 2 * antennas * min(users * size, 64) * (size < 16)  # A may be dense
        if device.type in ("cpu", "cuda"):
            need = 2 * (channel + frame) + channels * repeats * item * users * 12
            what = f"Detecting {channels * repeats} frames of {antennas}x{users}x{size}"
            require_memory(need, what, "Pass fewer at a time, and check h's axes.", device)
        budget, taped = piece_bytes(device), taped and device.type == "cpu"
        width = min(repeats, max(1, max(budget, channel) // frame))
        budget *= max(4, torch.get_num_threads()) if taped else 1
        height = max(1, budget // (channel + width * frame)) if width == repeats else 1
        if not taped:
            height = -(-channels // -(-channels // height))  # pieces of equal size
        elif height > torch.get_num_threads():
            height -= height % torch.get_num_threads()
        starts = itertools.product(range(0, channels, height), range(0, repeats, width))
        return [(c, min(c + height, channels), t, min(t + width, repeats)) for c, t in starts]

    def piece(self, first: int, last: int, start: int, stop: int) -> Piece:
        """Channels `first` to `last`, and frames `start` to `stop` of each."""

        whole = not torch.compiler.is_compiling() and last - first == self.channels
        whole = whole and self.repeats == 1

        def per_channel(x: Tensor, axes: int) -> Tensor:
            if whole and x.ndim == axes + 1 and x.shape[0] == last:
                return x
            if whole and x.ndim == axes:
                return x.expand(last, *x.shape)
            x = x.expand((*self.own, *x.shape[x.ndim - axes :]))
            return _rows(x, len(self.own), first, last)

        def per_frame(x: Tensor, axes: int) -> Tensor:
            if whole and x.ndim == axes + 1 and x.shape[0] == last:
                return x.unsqueeze(1)
            count, x = len(self.lead), x.expand(*self.lead, *x.shape[-axes:])
            x = x.permute(*self.order, *range(count, count + axes))
            x = _rows(x, count, first * self.repeats + start, (last - 1) * self.repeats + stop)
            return x.unflatten(0, (-1, stop - start))

        def pairs(x: Tensor | None) -> Any:
            return None if x is None else _as_real(per_frame(x, 2), self.h)

        h, noise_var = _as_real(per_channel(self.h, 3), self.h), per_channel(self.noise_var, 0)
        step = None if self.adc_step is None else per_channel(self.adc_step, 0)
        prior = None if self.prior_llr is None else per_frame(self.prior_llr, 3)
        q, known, thresholds = map(pairs, (self.q, self.known, self.thresholds))
        return Piece(q, h, noise_var, step, known, prior, thresholds)

    def restore(self, x: Tensor) -> Tensor:
        """Give results `[frames, ...]` the call's leading shape."""
        x = x.reshape((*[self.lead[a] for a in self.order], *x.shape[1:]))
        if self.order == sorted(self.order):
            return x
        return x.movedim(list(range(len(self.order))), self.order).contiguous()


def _as_real(x: Tensor, like: Tensor) -> Tensor:
    x = x if x.dtype is like.dtype else x.to(like.dtype)
    conjugated = not torch.compiler.is_compiling() and x.is_conj()
    return torch.view_as_real(x.resolve_conj() if conjugated else x)


def _rows(x: Tensor, axes: int, start: int, stop: int) -> Tensor:
    """Rows of `x` with its first `axes` flattened, copying no more than those rows."""
    if axes < 2 or torch.compiler.is_compiling() or x.is_contiguous():
        return x.reshape((-1, *x.shape[axes:]))[start:stop]
    return x[torch.unravel_index(torch.arange(start, stop, device=x.device), x.shape[:axes])]


def has_values(x: Tensor) -> bool:
    """Traced and meta tensors have none."""
    traced = torch.compiler.is_compiling()
    return not (traced or x.is_meta or torch._C._are_functorch_transforms_active())


def check_call(detector: Any, batch: Batch, bits_per_symbol: int) -> None:
    """Whether the call's tones, thresholds and prior suit the detector."""
    if batch.thresholds is not None and not detector.takes_thresholds:
        raise ValueError(f"{type(detector).__name__} cannot use thresholds: use 'ep'")
    size, tones = batch.h.shape[-1], detector.data_tones
    if tones is not None and len(tones) != size:
        raise ValueError(f"data_tones has {len(tones)} entries, and h has W = {size}")
    if batch.prior_llr is None:
        return
    if not detector.soft_output:
        raise ValueError(f"{detector.name} has no soft output, so it takes no prior_llr: use 'ep'")
    shape, given = (*batch.lead, *batch.h.shape[-2:], bits_per_symbol), batch.prior_llr.shape
    fits = all(a in (1, b) for a, b in zip(given[::-1], shape[::-1], strict=False))
    if not fits or len(given) > len(shape) or tuple(given[-3:]) != shape[-3:]:
        raise ValueError(f"prior_llr must have the shape of llr, {list(shape)}, got {list(given)}")
    if detector.checks(batch.h) and batch.prior_llr.isnan().any():
        raise ValueError("prior_llr holds NaN")


def is_doubtful(problem: Problem) -> Tensor:
    """A quick test of what preparing the channels has shown."""
    return _out_of_range(problem) | problem.op.wrong_codes() | problem.op.faint().any()


def check_problem(detector: Any, batch: Batch, problem: Problem) -> None:
    """For a problem that `is_doubtful`. A channel of zeros is no fault."""
    if _out_of_range(problem) or problem.op.wrong_codes() or problem.op.underflows():
        raise ValueError(_explanation(detector, batch))


def is_finite(result: Detection) -> Tensor:
    return result.estimate.detach().sum().abs() < math.inf


def not_finite(detector: Any) -> FloatingPointError:
    cause = f"{detector.name} gave NaN or Inf on finite input."
    return FloatingPointError(f"{cause} Check that its weights are finite, or try complex128.")


def _out_of_range(problem: Problem) -> Tensor:
    scales = torch.cat((problem.sigma, problem.op.unit, problem.op.step)).detach()
    total, t = scales.log().sum(), problem.op.thresholds_in_time
    return ~((total if t is None else total + t.detach().sum()).abs() < math.inf)


def _explanation(detector: Any, batch: Batch) -> str:
    """Find out, slowly, why the quick test failed."""
    tones, bits, noise_var = detector.data_tones, detector.adc_bits, batch.noise_var
    h = batch.h if tones is None else batch.h[..., tones.to(batch.h.device)]
    q, top = torch.view_as_real(batch.q.resolve_conj()), 2**bits - 1
    codes = "±1±1j" if top == 1 else f"odd integers from -{top} to {top} in each part"
    no_code = f"must hold {codes} (adc_bits={bits}); omod.signs converts raw samples"
    faults = [
        ("h", h, ~h.isfinite(), "holds NaN or Inf"),
        ("q", batch.q, ~batch.q.isfinite(), "holds NaN or Inf"),
        ("noise_var", noise_var, ~noise_var.isfinite(), "holds NaN or Inf"),
        ("noise_var", noise_var, noise_var < 0, "must not be below zero"),
        ("q", batch.q, ~valid_codes(q, top).all(-1), no_code),
    ]
    if (step := batch.adc_step) is not None:
        wrong = ~(step.isfinite() & (step > 0))
        faults.append(("adc_step", step, wrong, "must be finite and above 0"))
    if (t := batch.thresholds) is not None:
        faults.append(("thresholds", t, ~t.isfinite(), "holds NaN or Inf"))
    for name, values, wrong, cause in faults:
        if wrong.any():
            index = wrong.nonzero()[0].tolist()
            place = f"{name}{index}" if index else name
            return f"{name} {cause}: {place} is {values[tuple(index)].item()}"
    return (
        f"The scale of h or noise_var is beyond what {h.dtype} can square. Scale h by some c "
        "and noise_var by c², or pass complex128."
    )
