"""Run part of an algorithm on some of a problem's frames, a few at a time."""

from collections.abc import Callable

import torch
from torch import Tensor

from omod_torch.runtime.problem import Problem
from omod_torch.runtime.result import Detection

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


def redone(
    problem: Problem, result: Detection, wanted: Tensor, detect: Detect, dense: bool = False
) -> Detection:
    """`result`, with that of `detect` for the frames `wanted [B]`, which are whole channels."""
    if not len(frames := wanted.nonzero()[:, 0]):
        return result
    rows = torch.arange(len(wanted), device=wanted.device)
    rows = torch.where(wanted, len(wanted) - 1 + wanted.cumsum(0), rows)
    parts = [result, *_parts(problem, frames, detect, dense)]
    return Detection.concatenate(parts).map(lambda x: x[rows])
