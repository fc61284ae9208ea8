"""The printer of Triton, and its stages: functions that do one of several independent tasks."""

import functools
import hashlib
import linecache
import math
import operator
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from omod_torch.simd import jit
from omod_torch.simd.expression import Symbol
from omod_torch.simd.printer import Printer

INTERPRETED = bool(triton.knobs.runtime.interpret)
"""Whether TRITON_INTERPRET=1 has the kernels run in NumPy, on tensors in the host's memory."""

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "and_": "&", "or_": "|", "xor": "^"}
_SIGNS |= {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_FORMS: dict[Any, str] = {getattr(operator, k): f"{{}} {x} {{}}" for k, x in _SIGNS.items()}
_FORMS |= {operator.neg: "-{}", operator.invert: "~{}", operator.abs: "tl.abs({})"}
_FORMS |= {name: f"tl.{name}({{}})" for name in ("sqrt", "exp2", "log2", "floor")}
_FORMS |= {
    "where": "tl.where({}, {}, {})",
    "equal": "{} == {}",
    "quotient": "{} // {}",
    "constant": "tl.full((1, 1), {}, tl.float32)",
    "single": "{}.to(tl.float32)",
    "double": "{}.to(tl.float64)",
    # In a tile whose columns are real and imaginary parts in turn.
    "pair": "tl.where(column % 2 == 0, {}, {})",
    "swap": "swapped(tl.broadcast_to({}, everywhere.shape))",
}


@triton.jit
def swapped(x: tl.tensor) -> tl.tensor:
    real, imag = tl.split(tl.reshape(x, (x.shape[0], x.shape[1] // 2, 2)))
    return tl.reshape(tl.join(imag, real), x.shape)


def type_name(dtype: torch.dtype) -> str:
    """Of the elements in memory."""
    held = {torch.bool: torch.int8, torch.complex64: torch.float32}.get(dtype, dtype)
    return str(held).replace("torch", "tl")


def literal(x: Any) -> str:
    if isinstance(x, Symbol):
        return x.place
    if isinstance(x, float) and not math.isfinite(x):
        return f"float('{x}')"
    return f"({x!r})" if isinstance(x, int | float) and x < 0 else repr(x)


class Layout(NamedTuple):
    """Where an operand's entries lie, in elements from its address."""

    dtype: torch.dtype
    strides: tuple[int, ...]
    shift: int = 0

    def address(self, name: str, indices: Sequence[str]) -> str:
        pairs = zip((*indices, "1"), (*self.strides, self.shift), strict=True)
        return " + ".join([name, *[index + f" * {k}" * (k != 1) for index, k in pairs if k]])


def layout_of(x: Any, shape: Sequence[int]) -> Layout | bool:
    """Of a tensor that is broadcast to `shape`; True for a number, and False for None."""
    return Layout(x.dtype, x.expand(shape).stride()) if torch.is_tensor(x) else x is not None


class Source(Printer):
    """The lines of a function's body. As the `xp` of an expression, it adds that expression's."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.indent, self._named = 1, dict[str, Symbol]()

    def __getattr__(self, name: str) -> Any:
        if name not in _FORMS:
            raise AttributeError(name)
        return functools.partial(self.term, name)

    def add(self, *lines: str) -> None:
        self.lines += ["    " * self.indent + line for line in lines]

    def value(self, text: str) -> Symbol:
        if text not in self._named:
            self._named[text] = Symbol(self, name := f"v{len(self._named)}")
            self.add(f"{name} = {text}")
        return self._named[text]

    def loaded(self, address: str, mask: str | None, dtype: str = "tl.float32") -> Symbol:
        """Without a `mask` it is one entry. That too is a tile, which the interpreter needs."""
        if mask is None:
            return self.value(f"tl.full((1, 1), tl.load({address}), {dtype})")
        return self.value(f"tl.load({address}, {mask}).to({dtype})")

    def term(self, function: Any, *arguments: Any) -> Symbol:
        return self.value(_FORMS[function].format(*map(literal, arguments)))

    def function(self, name: str, parameters: Sequence[str], **names: Any) -> Any:
        """These lines as a function of Triton's, which may call the functions in `names`."""
        text = "\n".join([f"def {name}({', '.join(parameters)}):", *self.lines, ""])
        return _defined(name, text, tuple(names.items()))


@functools.cache
def _defined(name: str, text: str, names: tuple[tuple[str, Any], ...]) -> Any:
    """Triton reads a function's text through `inspect`, which finds it in `linecache`."""
    file = f"<omod_torch {hashlib.sha256(text.encode()).hexdigest()[:16]}>"
    linecache.cache[file] = len(text), None, text.splitlines(keepends=True), file
    space = {"__name__": __name__, "tl": tl, "swapped": swapped, **dict(names)}
    exec(compile(text, file, "exec"), space)
    return triton.jit(space[name])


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
