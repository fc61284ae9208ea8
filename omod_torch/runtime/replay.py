"""Run a detector from a tape of its launches on one channel, so that Python is paid once a call.

A tape is written for each size of a call and each `Setting` of the detector. It reads the weights
where they lie, so it sees them change.
"""

import math
import operator
import warnings
from collections.abc import Callable, Hashable, Sequence
from itertools import chain
from types import FunctionType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from omod_torch.ops.steps import is_built_in
from omod_torch.runtime.batch import Piece
from omod_torch.runtime.result import Detection
from omod_torch.simd import jit, taping
from omod_torch.simd.nests import CannotReplay
from omod_torch.simd.taping import Tape

# Gradients from tapes, for a network in training.
#
# The answer comes from the same tape as in inference. The backward pass is a second tape,
# which makes each channel's forward pass again and then goes back through it. As in
#  gradient checkpointing, nothing but the inputs is kept between the two.

_MOST_WEIGHTS = 2**12  # each item of a tape writes a gradient of its own, which pays only for few


def suits(weights: Sequence[Tensor]) -> bool:
    """Whether a tape can give the gradient of these."""
    plain = all(type(x) is torch.nn.Parameter and not x._backward_hooks for x in weights)
    return plain and sum(x.numel() for x in weights) <= _MOST_WEIGHTS


def differentiable_parts(result: Detection) -> list[Any]:
    return [result.estimate] if result.llr is None else [result.estimate, result.llr]


def gradients(
    answer: Callable[..., Detection], weights: Sequence[Tensor], count: int, *tensors: Tensor
) -> list[Tensor]:
    """Of the `weights`, from `count` inputs of `answer` and then the gradients of its parts."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        parts = differentiable_parts(answer(*tensors[:count]))
        pairs = [(x, g.view_as(x)) for x, g in zip(parts, tensors[count:], strict=True)]
        results, seeds = zip(*[pair for pair in pairs if pair[0].requires_grad], strict=True)
        options: Any = {"create_graph": again, "materialize_grads": True}
        return list(torch.autograd.grad(results, weights, seeds, **options))


def write(
    function: Callable[..., list[Tensor]],
    inputs: Sequence[Tensor],
    forward: Tape,
    layout: Any,
    target: taping.Target,
) -> Tape | None:
    """The tape of such `gradients`, or None. `layout` numbers the outputs of the `forward` tape."""
    outputs, rows = forward.script.outputs, forward.script.rows
    sizes = [math.prod(outputs[k][0]) // rows for k in differentiable_parts(layout)]

    def of_one_item(*tensors: Tensor) -> list[Tensor]:
        return [x[None] for x in function(*tensors)]

    try:
        given = [*inputs, *(inputs[0].new_empty(1, size) for size in sizes)]
        return taping.write(of_one_item, given, target)
    except CannotReplay:
        return None


class Backward(NamedTuple):
    """The backward pass of one call."""

    tape: Tape
    """Of `gradients`, with a leading axis of 1 on each result."""
    in_python: Callable[..., list[Tensor]]
    """`gradients` itself, for a derivative of the gradient."""
    read: Sequence[Tensor]
    """All of the model's tensors, frozen ones too."""

    def __call__(self, inputs: Sequence[Tensor], seeds: Sequence[Tensor]) -> list[Tensor]:
        if torch.is_grad_enabled() or not all(map(torch._C._has_storage, seeds)):
            return self.in_python(*inputs, *seeds)
        channels = len(inputs[0])
        seeds = [g.reshape(channels, -1).contiguous() for g in seeds]
        if missing := -channels % self.tape.script.rows:  # copies of the last, which add nothing
            rows = torch.arange(channels + missing, device="cpu").clamp_max(channels - 1)
            inputs = [x.index_select(0, rows) for x in inputs]
            seeds = [torch.nn.functional.pad(g, (0, 0, 0, missing)) for g in seeds]
        return [x.sum(0) for x in self.tape(*inputs, *seeds)[:-1]]

    def attach(
        self, result: Detection, inputs: Sequence[Tensor], weights: Sequence[Tensor]
    ) -> None:
        """Make the `result` of these `inputs` a function of the `weights`."""
        parts = _Attached.apply(self, differentiable_parts(result), len(inputs), *inputs, *weights)
        result.estimate, result.llr = parts[0], None if result.llr is None else parts[1]


class _Attached(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, backward: Backward, parts: list[Tensor], count: int, *given: Tensor
    ) -> Any:
        ctx.backward_pass, ctx.count = backward, count
        # Torch then refuses to go back if any of these has changed meanwhile.
        ctx.save_for_backward(*given[:count], *(x for x in backward.read if not x.is_inference()))
        return tuple(parts)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> Any:
        found = ctx.backward_pass(ctx.saved_tensors[: ctx.count], seeds)
        return *[None] * (3 + ctx.count), *found


Answer = tuple[Detection, Tensor]
"""A result with complex numbers as pairs, and why each frame is suspect."""
Solve = Callable[[Piece], Answer]

ATTRIBUTE = "_replay"
"""Under which a detector holds its `Replay`."""
MOST_TAPES = 256
"""Of a detector. Further sizes run in Python."""
COST = 20
"""Of writing a tape, in calls. Once so many settings have tapes, the next must last so long."""
_CHANGED = (
    "The model was changed between its call and a backward pass with create_graph=True. Keep it as "
    "it is until then, or set model.replay = False."
)
_UNREPLAYED = "{} cannot be replayed, because it {}. It runs in Python: drop `replay = True`."
_HOOKS = ("_forward_hooks", "_forward_pre_hooks")
_GLOBAL_HOOKS = [getattr(nn.modules.module, f"_global{name}") for name in _HOOKS]


class RecordingWarning(UserWarning):
    """A model with `replay = True` cannot be replayed, so it runs in Python: rightly, but slower.

    Examples:
        >>> import warnings
        >>> from omod_torch import unfolding
        >>> warnings.simplefilter("ignore", unfolding.RecordingWarning)
    """


class Setting:
    """All that a detector holds at this moment: its parts' attributes, tensors and classes."""

    def __init__(self, detector: nn.Module) -> None:
        parts = list(detector.modules())
        kinds = {kind for part in parts for kind in type(part).__mro__ if kind is not nn.Module}
        self._spaces: list[Any] = [vars(kind) for kind in kinds if issubclass(kind, nn.Module)]
        for part in parts:
            self._spaces += vars(part), part._parameters, part._buffers, part._modules
        self._values = list(chain(*[space.values() for space in self._spaces]))
        self.tensors = list(dict.fromkeys(x for x in self._values if isinstance(x, Tensor)))
        self._places = [x.data_ptr() for x in self.tensors]
        self._hooks = [getattr(part, name) for part in parts[1:] for name in _HOOKS] + _GLOBAL_HOOKS
        plain = [x if _is_option(x) else id(x) for x in self._values]
        self.key = _Key((*plain, *self._places, *[x.dtype for x in self.tensors]))
        """Equal for equal settings, for as long as this one is held."""
        self.promised = detector.replay is True
        """Whether the user has said `replay = True`."""
        self.replays = self.promised or all(map(_is_ours, (*parts, *self._values)))

    def holds(self) -> bool:
        now = list(chain(*[space.values() for space in self._spaces]))
        same = len(now) == len(self._values) and all(map(operator.is_, now, self._values))
        return same and [x.data_ptr() for x in self.tensors] == self._places

    def is_hooked(self) -> bool:
        return any(self._hooks)

    def wanting_gradients(self) -> list[Tensor]:
        return [x for x in self.tensors if x.requires_grad] if torch.is_grad_enabled() else []


class _Key(tuple[Hashable, ...]):
    """A long tuple that is hashed once."""

    def __init__(self, _: Any) -> None:
        self._hash = super().__hash__()

    def __hash__(self) -> int:
        return self._hash


def _is_option(x: Any) -> bool:
    return is_built_in(x) and isinstance(x, Hashable) and not isinstance(x, nn.Module | Replay)


def _is_ours(x: Any) -> bool:
    """Whether nothing of the user's can run through `x`, a value of a `Setting`."""
    if isinstance(x, property | staticmethod | classmethod):
        x = getattr(x, "fget", None) or x.__func__  # type: ignore[union-attr]
    origin = x.__module__ if isinstance(x, FunctionType | type) else type(x).__module__
    library = origin.partition(".")[0] in ("omod_torch", "torch")
    return library or (origin in ("builtins", "collections", "types") and not callable(x))


class _Entry(NamedTuple):
    setting: Setting
    tape: taping.Tape | None = None
    """None if the detector cannot be replayed."""
    layout: Any = None
    """A result that holds the number of each of the tape's outputs."""

    def play(self, inputs: Sequence[Tensor]) -> tuple[Answer, Tensor | None]:
        """The answer, and which channels the tape gave up, if any."""
        assert self.tape is not None
        causes, *_, left = outputs = self.tape(*inputs)
        some = self.tape.script.may_leave and any(left.tolist())
        return (self.layout.map(outputs.__getitem__), causes), left if some else None


class Replay:
    """One detector's tapes, and its setting when it was last called."""

    def __init__(self, detector: Any) -> None:
        self.detector, self._warned, self._calls = detector, False, 0
        self.entries: dict[tuple[Any, ...], _Entry] = {}
        self._setting: Setting | None = None

    @staticmethod
    def of(detector: nn.Module) -> "Replay":
        found = vars(detector).get(ATTRIBUTE)
        if found is None or found.detector is not detector:
            found = vars(detector)[ATTRIBUTE] = Replay(detector)
        return found

    def setting(self) -> Setting:
        if (setting := self._setting) is None or not setting.holds():
            setting = self._setting = Setting(self.detector)
            self._calls = 0
        return setting

    def play(
        self, setting: Setting, target: taping.Target, solve: Solve, piece: Piece
    ) -> tuple[Answer, Tensor | None] | None:
        """`solve(piece)` and the channels `[C]` that were given up; or None if there is no tape."""
        key, self._calls = _key(setting, target, piece), self._calls + 1
        if (entry := self.entries.get(key)) is None:
            others = {own for own, *_ in list(self.entries)} - {setting.key}
            if len(others) >= COST > self._calls:
                return None
            entry = self._entry(key, setting, _Flat(solve, piece))
        inputs = [_by_item(x) for x in piece if x is not None]
        return None if entry.tape is None else entry.play(inputs)

    def play_for_training(
        self, setting: Setting, target: taping.Target, solve: Solve, piece: Piece
    ) -> Answer:
        """`solve(piece)`, with the gradient of the weights.

        The tapes are written at first sight, so that a resumed run rounds as an unbroken one does.
        """
        weights, flat = setting.wanting_gradients(), _Flat(solve, piece)
        inputs, key = [_by_item(x) for x in flat.inputs], _key(setting, target, piece)
        forward = self.entries.get(key) or self._entry(key, setting, flat)
        if forward.tape is None:
            return solve(piece)

        def checked(*tensors: Tensor) -> list[Tensor]:
            if not setting.holds():
                raise RuntimeError(_CHANGED)
            return gradients(flat.answer, weights, len(inputs), *tensors)

        if (entry := self.entries.get(key := (*key, *map(id, weights)))) is None:
            tape = write(checked, inputs, forward.tape, forward.layout, target)
            entry = self.entries[key] = _Entry(setting, tape)
        if entry.tape is None or (played := forward.play(inputs))[1] is not None:
            return solve(piece)
        way_back = Backward(entry.tape, checked, setting.tensors)
        way_back.attach(played[0][0], inputs, weights)
        return played[0]

    def _entry(self, key: tuple[Any, ...], setting: Setting, flat: "_Flat") -> _Entry:
        with jit.LOCK:
            if (entry := self.entries.get(key)) is not None:  # another thread was first
                return entry
            if len(self.entries) >= MOST_TAPES:
                self.entries = {k: x for k, x in self.entries.items() if k[0] == setting.key}
                if len(self.entries) >= MOST_TAPES:
                    return _Entry(setting)
            try:
                entry = _Entry(setting, taping.write(flat, flat.inputs, key[1]), flat.layout)
            except CannotReplay as cause:
                entry = _Entry(setting)
                if setting.promised and not self._warned:
                    self._warned, name = True, type(self.detector).__name__
                    warnings.warn(_UNREPLAYED.format(name, cause), RecordingWarning, stacklevel=2)
            return self.entries.setdefault(key, entry)


def _key(setting: Setting, target: taping.Target, piece: Piece) -> tuple[Any, ...]:
    shapes = [x if x is None else x.shape[1:] for x in piece]
    return setting.key, target, torch.get_default_dtype(), *shapes


class _Flat:
    """`solve` as a function from tensors to tensors."""

    def __init__(self, solve: Solve, piece: Piece) -> None:
        given = {name: x for name, x in piece._asdict().items() if x is not None}
        self._solve, self._names, self.inputs = solve, list(given), list(given.values())
        self.layout: Detection | None = None

    def _piece(self, inputs: Sequence[Tensor]) -> Piece:
        return Piece(**dict(zip(self._names, inputs, strict=True)))

    def answer(self, *inputs: Tensor) -> Detection:
        return self._solve(self._piece(inputs))[0]

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        piece = self._piece(inputs)
        result, causes = self._solve(piece)
        outputs = [causes]

        def number(x: Tensor) -> Any:
            outputs.append(x)
            return len(outputs) - 1

        self.layout = result.map(number)
        if any(x.shape[:1] != (piece.q.shape[:2].numel(),) for x in outputs):
            raise CannotReplay("depends on the batch axis: a result has not one row a frame")
        return outputs


def _by_item(x: Tensor) -> Tensor:
    x = x.resolve_neg() if x.is_neg() else x
    return x if x.ndim == 1 or x.is_contiguous() or x[0].is_contiguous() else x.contiguous()
