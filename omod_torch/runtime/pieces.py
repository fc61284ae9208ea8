"""Run a detector on each piece of a call, from a tape or in Python; or on some of its frames."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from omod_torch.ops import OfdmOperator, PortableOperator
from omod_torch.ops.compiled.operator import CompiledOperator
from omod_torch.ops.select import give_way, operator_class
from omod_torch.runtime import batch as batches
from omod_torch.runtime import loops
from omod_torch.runtime.batch import Batch, Piece
from omod_torch.runtime.problem import Problem
from omod_torch.runtime.replay import Answer, Replay, Setting, Solve, suits
from omod_torch.runtime.result import Detection


def run(detector: Any, batch: Batch, trace: bool) -> list[Answer]:
    """The answer of a `Detector` for each piece. A trace needs Python."""
    inputs = [batch.noise_var] + [batch.q] * batch.q.requires_grad
    if batch.thresholds is not None and batch.thresholds.requires_grad:
        inputs.append(torch.view_as_real(batch.thresholds.resolve_conj()))
    operator = operator_class(detector.backend, batch.h, *inputs)
    try:
        return _run(detector, batch, operator, trace)
    except operator.build_errors as cause:
        if isinstance(cause, torch.OutOfMemoryError):
            raise
        answers = _run(detector, batch, PortableOperator, trace)  # a user's mistake ends here
        give_way(batch.h.device, cause)
        return answers


def _run(detector: Any, batch: Batch, operator: type[OfdmOperator], trace: bool) -> list[Answer]:
    solve = partial(_solve, detector, batch, operator, trace)
    with full_precision(batch.h):
        if issubclass(operator, CompiledOperator) and not trace and _might_replay(detector, batch):
            setting = (replay := Replay.of(detector)).setting()
            if setting.replays and not setting.is_hooked():
                pieces = (batch.piece(*bounds) for bounds in batch.pieces(taped=True))
                if not (weights := setting.wanting_gradients()):
                    return [_replayed(replay, setting, operator, solve, x) for x in pieces]
                if detector.training and suits(weights):
                    play = replay.play_for_training
                    return [play(setting, operator.target(x.q), solve, x) for x in pieces]
        return [solve(batch.piece(*bounds)) for bounds in batch.pieces()]


def full_precision(x: Tensor) -> AbstractContextManager[Any]:
    """Switches autocast off: half precision cannot hold a Gram matrix."""
    kind = x.device.type
    if kind != "meta" and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()


def no_gradient(x: Tensor) -> AbstractContextManager[Any]:
    """For many small steps on `x`. Inference mode spares each its bookkeeping."""
    return torch.inference_mode() if type(x) is Tensor else torch.no_grad()


def _might_replay(detector: Any, batch: Batch) -> bool:
    if detector.replay is False or loops.is_taped():
        return False
    if not torch.is_grad_enabled():
        return True
    given = [x for x in (batch.prior_llr, batch.adc_step, batch.known) if x is not None]
    return not any(x.requires_grad for x in given)


def _solve(
    detector: Any, batch: Batch, operator: type[OfdmOperator], trace: bool, piece: Piece
) -> Answer:
    problem = detector.pose(piece, operator, trace)
    if not detector.checks(batch.h):
        return detector.solve(problem)
    doubtful = batches.is_doubtful(problem)
    late = detector.survives_bad_input and not (batch.h.is_cpu or loops.is_taped())
    if not late and loops.happens(doubtful):
        batches.check_problem(detector, batch, problem)
    result, causes = detector.solve(problem)
    finite = batches.is_finite(result)
    if loops.happens(~finite | doubtful):  # one wait for a device serves both
        batches.check_problem(detector, batch, problem)
        if not finite:
            raise batches.not_finite(detector)
    return result, causes


def on_the_cpu(*tensors: Tensor) -> Sequence[Tensor]:
    """In one copy."""
    if tensors[0].is_cpu:
        return tensors
    parts = torch.cat([x.flatten() for x in tensors]).cpu().split([x.numel() for x in tensors])
    return [part.view(x.shape).to(x.dtype) for part, x in zip(parts, tensors, strict=True)]


def _in_python(solve: Solve, piece: Piece, channels: Tensor) -> Answer:
    """`solve` for some channels of a piece that was cut for a tape, and so is large."""
    groups = channels.split(max(1, batches.piece_bytes(channels.device) // piece.h[0].nbytes))
    parts = [solve(piece.channels(group)) for group in groups]
    return parts[0] if len(parts) == 1 else _joined(parts)


def _replayed(
    replay: Replay, setting: Setting, operator: type[CompiledOperator], solve: Solve, piece: Piece
) -> Answer:
    """`solve` from a tape, and in Python for the channels that that gives up."""
    (channels, repeats), device = piece.q.shape[:2], piece.q.device
    if replay.detector.stops_alone and repeats > 1:
        symbols = map(piece.symbol, range(repeats))
        parts = [_replayed(replay, setting, operator, solve, x) for x in symbols]
        order = torch.arange(channels * repeats, device=device).view(repeats, -1).T.flatten()
        return _joined(parts, order)
    if (played := replay.play(setting, operator.target(piece.q), solve, piece)) is None:
        return _in_python(solve, piece, torch.arange(channels, device=device))
    answer, left = played
    if left is None:
        return answer
    rest = _in_python(solve, piece, left.nonzero()[:, 0])
    if (now := replay.setting()).key != setting.key:  # they left for a warning that comes only once
        played = replay.play(now, operator.target(piece.q), solve, piece)
        if played is not None and played[1] is None:
            return played[0]
    return _joined([answer, rest], _replaced_rows(left.repeat_interleave(repeats)))


def _joined(parts: list[Answer], order: Tensor | None = None) -> Answer:
    """The frames of `parts`, in the `order` given."""
    result, causes = Detection.concatenate([x for x, _ in parts]), torch.cat([x for _, x in parts])
    return (result, causes) if order is None else (result.map(lambda x: x[order]), causes[order])


_MOST_VALUES = 2**23  # in a group's largest tensors
_PER_SAMPLE = 32  # such values for each real sample, as in a list search

Detect = Callable[[Problem], Detection]


def _parts(problem: Problem, frames: Tensor, detect: Detect, dense: bool) -> list[Detection]:
    op = problem.op
    values = op.samples * max(_PER_SAMPLE, 2 * op.users * (op.subcarriers if dense else 1))
    size = op.repeats * max(1, _MOST_VALUES // (values * op.repeats))
    if size >= len(frames) == len(problem.sigma):
        return [detect(problem)]
    return [detect(problem.frames(group)) for group in frames.split(size)]


def in_groups(problem: Problem, detect: Detect, dense: bool = False) -> Detection:
    """`detect(problem)`, in bounded memory. With `dense`, it writes each frame's matrix out."""
    frames = torch.arange(len(problem.sigma), device=problem.sigma.device)
    return Detection.concatenate(_parts(problem, frames, detect, dense))


def _replaced_rows(wanted: Tensor) -> Tensor:
    """Where each frame lies, once new results for those `wanted` follow all the old ones."""
    rows = torch.arange(len(wanted), device=wanted.device)
    return torch.where(wanted, len(wanted) - 1 + wanted.cumsum(0), rows)


def redone(
    problem: Problem, result: Detection, wanted: Tensor, detect: Detect, dense: bool = False
) -> Detection:
    """`result`, with that of `detect` for the frames `wanted [B]`, which are whole channels."""
    if not len(frames := wanted.nonzero()[:, 0]):
        return result
    parts, rows = [result, *_parts(problem, frames, detect, dense)], _replaced_rows(wanted)
    return Detection.concatenate(parts).map(lambda x: x[rows])
