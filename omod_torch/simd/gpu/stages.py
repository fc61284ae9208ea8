"""A stage is a function of Triton's that does one of several independent tasks.

It runs as a kernel of its own, or on a tape, where neighbouring stages share a kernel.
"""

import functools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from omod_torch.simd import jit
from omod_torch.simd.gpu.source import INTERPRETED, Source, literal

USUAL = {"num_warps": 8, "num_stages": 1, "enable_fp_fusion": True}
"""Triton's options for a kernel."""


class Stage(NamedTuple):
    """`function(task, *arguments, **constants)`, for each of so many `tasks`."""

    function: Any
    tasks: int
    constants: tuple[tuple[str, Any], ...] = ()
    options: tuple[tuple[str, int], ...] = ()
    """Those that it needs other than the `USUAL`. With any, it never shares its kernel."""

    def call(self, task: str, arguments: Sequence[str], names: dict[str, Any]) -> str:
        """The line that calls it. The functions that this names are added to `names`."""

        def named(x: Any) -> str:
            if not callable(x):
                return literal(x)
            known = {id(function): name for name, function in names.items()}
            names[name := known.get(id(x), f"f{len(names)}")] = x
            return name

        constants = [f"{key}={named(x)}" for key, x in self.constants]
        return f"{named(self.function)}({', '.join([task, *arguments, *constants])})"

    def __call__(self, *arguments: Any) -> None:
        """An argument is a tensor, a number, None, or a tuple of tensors and numbers."""
        if (writer := jit.redirection()) is not None:
            writer.add(self, arguments)
        elif self.tasks:
            form = tuple(len(x) if type(x) is tuple else x is not None for x in arguments)
            flat = [y for x in arguments if x is not None for y in (x if type(x) is tuple else [x])]
            kernel = _alone(self._replace(tasks=0), repr(form), form)
            with launching(next(x for x in flat if isinstance(x, Tensor)).device):
                kernel[(self.tasks,)](*flat, **USUAL | dict(self.options))


def stage(function: Any, tasks: int, options: Any = (), **constants: Any) -> Stage:
    return Stage(function, tasks, tuple(constants.items()), tuple(dict(options).items()))


def launching(device: torch.device) -> AbstractContextManager[Any]:
    """Triton launches on the current device. Its interpreter would warn of unused lanes."""
    return np.errstate(all="ignore") if INTERPRETED else torch.cuda.device(device)


def spelt(arguments: Sequence[Any], name: Callable[[Any], str]) -> list[str]:
    """The text of each argument."""
    return [
        f"({''.join(f'{name(y)}, ' for y in x)})" if type(x) is tuple else name(x)
        for x in arguments
    ]


@functools.cache
def _alone(stage: Stage, _: str, form: tuple[int | bool, ...]) -> Any:
    """`form` has each tuple's length, and for other arguments whether they are given."""
    source, parameters, names = Source(), list[str](), dict[str, Any]()

    def name(given: bool) -> str:
        parameters.extend([f"a{len(parameters)}"] * given)
        return parameters[-1] if given else "None"

    arguments = [x if type(x) is bool else (True,) * x for x in form]
    source.add(stage.call("tl.program_id(0)", spelt(arguments, name), names))
    return source.function(stage.function.__name__, parameters, **names)


def in_library(function: Callable[..., Any], *tensors: Tensor) -> None:
    """`function(*tensors)`, which writes into one of them. On a tape they gain a leading axis."""
    if (writer := jit.redirection()) is not None:
        writer.add(function, tensors)
    else:
        function(*tensors)
