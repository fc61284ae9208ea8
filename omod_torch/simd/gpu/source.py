"""The printer of Triton: from expressions to the text of a function, and from text to a kernel."""

import functools
import hashlib
import linecache
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl

from omod_torch.simd.expression import Symbol
from omod_torch.simd.printer import Printer

INTERPRETED = bool(triton.knobs.runtime.interpret)
"""Whether TRITON_INTERPRET=1 has the kernels run in NumPy, on tensors in the host's memory."""

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "and_": "&", "or_": "|", "xor": "^"}
_SIGNS |= {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_FORMS: dict[Any, str] = {
    getattr(operator, name): f"{{}} {sign} {{}}" for name, sign in _SIGNS.items()
}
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
