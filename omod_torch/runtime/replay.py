"""Run a detector from a recording of its launches on one channel.

Each thread then takes whole channels, whose data stays in its cache, and Python is paid once a
call. A recording is made for each size and each state of the detector's attributes. It reads the
weights where they lie, so it sees them change.
"""

import weakref
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor, nn

from omod_torch.runtime.batch import Piece
from omod_torch.runtime.result import Detection
from omod_torch.simd import recording
from omod_torch.simd.lowering import Unrecordable
from omod_torch.simd.tape import Tape

Answer = tuple[Detection, Tensor]
"""A result with complex numbers as pairs, and why each frame is suspect."""

_KEPT = 12  # recordings for each detector
_WITHOUT_EFFECT = frozenset(vars(nn.Module())) - {"training"} | {"arguments", "provenance"}
_PLAIN = frozenset((bool, int, float, str, type(None)))
_made: "weakref.WeakKeyDictionary[nn.Module, dict[Hashable, Any]]" = weakref.WeakKeyDictionary()


def state(module: nn.Module) -> tuple[Any, ...] | None:
    """All of `module` that a recording rests on; None if a hook would have to run."""
    own = [value for name, value in vars(module).items() if name not in _WITHOUT_EFFECT]
    found = [type(module), *[x if type(x) in _PLAIN else _frozen(x) for x in own]]
    found += [_frozen(x) for held in (module._parameters, module._buffers) for x in held.values()]
    for child in module._modules.values():
        if child is None:
            continue
        if child._forward_hooks or child._forward_pre_hooks or (part := state(child)) is None:
            return None
        found.append(part)
    return tuple(found)


def _frozen(value: Any) -> Hashable:
    if isinstance(value, Tensor):
        return value.data_ptr(), value.shape, value.dtype
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return tuple([x if type(x) in _PLAIN else _frozen(x) for x in items])
    return value if value.__hash__ else repr(value)


def _record(solve: Callable[[Piece], Answer], piece: Piece) -> tuple[Tape, Detection] | None:
    """The tape, and a result that holds the number of each of its outputs."""
    names, layout = [k for k, x in piece._asdict().items() if x is not None], []

    def flat(*inputs: Tensor) -> list[Tensor]:
        result, causes = solve(Piece(**dict(zip(names, inputs, strict=True))))
        outputs = [causes]

        def number(x: Tensor) -> Any:
            outputs.append(x)
            return len(outputs) - 1

        layout.append(result.map(number))
        return outputs

    width = piece.q.shape[1] * -(-piece.q.shape[2] // 64)
    try:
        return recording.record(flat, [getattr(piece, name) for name in names], width), layout[0]
    except Unrecordable:
        return None


def play(
    detector: nn.Module, now: Hashable, solve: Callable[[Piece], Answer], piece: Piece
) -> tuple[Answer, Tensor] | None:
    """`solve(piece)` for a detector in the `state` `now`, and the channels `[C]` that it gave up.

    Returns None if `solve` cannot be recorded.
    """
    made = _made.setdefault(detector, {})
    key = (now, torch.get_num_threads(), *[x if x is None else x.shape[1:] for x in piece])
    if (found := made.get(key, made)) is made:
        for old in list(made)[: 1 - _KEPT]:
            made.pop(old, None)
        found = made[key] = _record(solve, piece)
    if found is None:
        return None
    tape, layout = found
    inputs = [_by_item(x) for x in piece if x is not None]
    outputs = tape(*inputs)
    return (layout.map(outputs.__getitem__), outputs[0]), outputs[-1]


def _by_item(x: Tensor) -> Tensor:
    return x if x.ndim == 1 or x.is_contiguous() or x[0].is_contiguous() else x.contiguous()


def with_values(answer: Answer, values: Answer) -> Answer:
    """The gradients and the trace of `answer`, on the `values` of a recording.

    The two differ by rounding. So asking for either changes no result.
    """
    (tracked, _), (result, causes) = answer, values
    for name in ("estimate", "llr"):
        if (x := getattr(tracked, name)) is not None and x.requires_grad:
            setattr(result, name, getattr(result, name) + (x - x.detach()))
    if (trace := tracked.trace) is not None:
        result.trace, result.iterations = trace, tracked.iterations
        if trace.iterates is not None:
            trace.iterates = torch.cat(
                (trace.iterates[:, :-1], result.estimate.detach()[:, None]), 1
            )
    return result, causes
