"""The fingerprint of a module in memory: all that its code can read, with tensors by place.

The walk follows attributes and containers, and through the user's code its classes, closures and
globals. The functions and globals of libraries, this package among them, are taken as fixed.
"""

import contextvars
import functools
import io
import logging
import os
import pickle
import random
import sys
import weakref
from collections.abc import Callable, Iterator, Mapping, MutableSequence
from types import BuiltinFunctionType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from omod_torch.guards import bytecode
from omod_torch.guards.fingerprint import LIBRARIES, Walk, content, is_installed, short_hash
from omod_torch.guards.places import MISSING, Places, is_plain, location

_PLAIN = frozenset((bool, int, float, complex, str, bytes, type(None)))
_OUTSIDE = ("random", "secrets", "uuid", "time", "datetime", "os", "posix", "nt", "numpy.random")
_OUTSIDE_BUILTINS = frozenset(("open", "input", "eval", "exec", "globals"))
_BY_ANY_NAME = frozenset(("getattr", "vars", "__dict__", "attrgetter", "methodcaller"))
_HOOKS = ("_forward_hooks", "_forward_pre_hooks")
_MEMBERS = ("_parameters", "_buffers", "_modules")
_BOOKKEEPING = frozenset(vars(nn.Module())) - {"training"}
_CONSTRUCTORS = ("__init__", "__new__", "__post_init__")
_ONLY_IF_NAMED = vars(nn.Module).keys() - {"forward", "__call__", "__getattr__"}
_METHODS = (FunctionType, property, staticmethod, classmethod, functools.cached_property)
_HEAP_TYPE = 1 << 9
# What the objects of these types hold outside their `__dict__`.
_CONTENTS: dict[Any, Callable[[Any], tuple[Any, ...]]] = {
    (MethodType, staticmethod, classmethod): lambda x: (x.__func__, getattr(x, "__self__", None)),
    BuiltinFunctionType: lambda x: () if isinstance(x.__self__, ModuleType) else (x.__self__,),
    property: lambda x: (x.fget, x.fset),
    weakref.ref: lambda x: (x(),),
    contextvars.ContextVar: lambda x: (x.get(None),),
    (set, frozenset): tuple,
}
_STATES: dict[Any, Callable[[Any], bytes]] = {
    (random.Random, np.random.RandomState, np.random.Generator): pickle.dumps,
    (bytearray, memoryview): bytes,
}


def is_own(x: Any) -> bool:
    """Whether a class, function or Python module is the user's."""
    if isinstance(x, FunctionType):
        origin = x.__globals__.get("__name__")
    else:
        origin = x.__name__ if isinstance(x, ModuleType) else x.__module__
    if origin == "builtins" and isinstance(x, type):  # as it is for a class from `exec`
        return bool(x.__flags__ & _HEAP_TYPE)
    return str(origin).partition(".")[0] not in LIBRARIES


def _layout(x: np.ndarray) -> Any:
    """With the address, since a tensor may share the memory."""
    return x.ctypes.data, x.shape, x.strides, x.dtype


def _notes(kind: type) -> set[str]:
    """The names in the user's `forward` that no library's base class knows, such as counters."""
    bases = [base for base in kind.__mro__ if not is_own(base)]
    outer = [vars(base).get("forward") for base in kind.__mro__ if is_own(base)]
    if not (found := _names_in(outer)):
        return found
    known = {name for base in bases for name in vars(base)}
    return found - known - _names_in([f for base in bases for f in vars(base).values()])


def _names_in(members: list[Any]) -> set[str]:
    functions = [f for f in members if isinstance(f, FunctionType)]
    return {name for f in functions for name in bytecode.names(f.__code__).used}


def _cell(cell: Any) -> tuple[Any]:
    try:
        return (cell.cell_contents,)
    except ValueError:
        return (MISSING,)


class Snapshot(Walk):
    """The state of `module` at this moment, leaving out the attribute `ignored` of any module.

    Attributes:
        key: equal for equal states, for as long as `pinned` is held.
        places: tells quickly whether anything has changed since.
        has_own_code: whether any of the user's functions can run.
        hooked: whether a module inside has a hook.
        outside: something that the user's code names and no snapshot can follow, such as a clock.
    """

    def __init__(self, module: nn.Module, ignored: str = "") -> None:
        self.places, self.module = Places(), module
        self.pinned: list[Any] = []
        self.tensors: list[Tensor] = []
        self.has_own_code = self.hooked = False
        self.outside: str | None = None
        self._name, self._ignored = "", _BOOKKEEPING | {ignored}
        self._seen: dict[int, tuple[int, Any]] = {}
        self._used: set[str] = set()
        self._read: set[str] = set()
        self._waiting: list[tuple[str, Any]] = []  # followed only if the user's code names them
        self._streams: list[str] = []  # that change in ways which no walk can see
        self._lists: list[tuple[str, list[Any]]] = []
        self._modules: list[tuple[ModuleType, set[str]]] = []
        try:
            parts = [self.value(module)]
            while found := self._follow_names():
                parts += found
        except Exception as error:
            parts, self.outside = [], f"an object that raises {error!r} when it is inspected"
        for name in self._used.intersection(self._streams):
            self._leave(name)
        self.key = short_hash(repr(parts).encode())
        self._lengths = [len(x) for _, x in self._lists]

    # The walk.

    def value(self, x: Any, depth: int = 0) -> Any:
        if type(x) in _PLAIN:
            return x
        if id(x) in self._seen:
            return "again", self._seen[id(x)][0]
        self._seen[id(x)] = len(self._seen), x
        if isinstance(x, ModuleType):
            self._modules.append((x, set()))
            return self._pin(x)
        if isinstance(x, np.generic):
            return repr(x)
        kind, listed = type(x), isinstance(x, MutableSequence) and not isinstance(x, bytearray)
        found = super().value(self.places.items(self._name, x) if listed else x)
        # A package's containers, such as configs, count by their items: the rest is caches.
        if (listed or isinstance(x, Mapping | tuple | int | float | str)) and (
            is_own(kind) and not is_installed(sys.modules.get(kind.__module__))
        ):
            return found, self.instance(x, 0)
        return kind.__name__, found

    def array(self, x: Tensor | np.ndarray) -> Any:
        if isinstance(x, Tensor):
            self.tensors.append(x)
            return self.places.measure(self._name, location, x), x.is_conj(), x.is_neg()
        data, layout = (self.places.measure(self._name, read, x) for read in (content, _layout))
        return short_hash(data), layout, self.value(x.tolist()) if x.dtype == object else None

    def mapping(self, x: Mapping[Any, Any], depth: int) -> Any:
        if isinstance(x, dict):
            items = self.places.mapping(x)
        elif isinstance(x, os._Environ):
            self.outside, items = "os.environ", {}
        else:
            self.places.reading(self._name, x.values)
            items = dict(x)
        return [(self.value(key), self.value(item)) for key, item in items.items()]

    def instance(self, x: Any, depth: int) -> Any:
        name, kind = self._name, type(x)
        if isinstance(x, Iterator | io.IOBase | random.SystemRandom | torch.jit.ScriptFunction):
            self._streams.append(name)
            return None
        if isinstance(x, BuiltinFunctionType) and x.__module__ in _OUTSIDE:
            self._leave(f"{x.__module__}.{x.__name__}")
        if isinstance(x, torch.jit.ScriptModule):
            self._leave("a scripted module")
        parts = [self.value(kind)] if is_own(kind) or _is_ours(kind) else [self._pin(kind)]
        for kinds, read in _CONTENTS.items():
            if isinstance(x, kinds):
                if isinstance(x, set | weakref.ref | contextvars.ContextVar):
                    self.places.reading(name, functools.partial(read, x))
                parts += [self.value(item) for item in read(x)]
        for kinds, state in _STATES.items():
            if isinstance(x, kinds):
                parts.append(short_hash(self.places.measure(name, state, x)))
        if isinstance(x, logging.Logger) or not kind.__dictoffset__:
            known = isinstance(x, MethodType) or is_own(kind)
            return parts, self._slots(x), None if known else self._pin(x)
        self.places.reading(name, lambda: (type(x), x.__dict__))
        return parts, self._slots(x), self._attributes(x)

    def _slots(self, x: Any) -> Any:
        members = [m for kind in type(x).__mro__ if is_own(kind) for m in vars(kind).values()]
        names = [m.__name__ for m in members if isinstance(m, MemberDescriptorType)]
        return [self._watched(n, lambda n=n: (getattr(x, n, MISSING),)) for n in names]  # type: ignore[misc]

    def _attributes(self, x: Any) -> Any:
        held = self.places.mapping(vars(x), keys=False)
        if not isinstance(x, nn.Module):
            return [self._named(*pair) for pair in held.items()]
        if x is not self.module:
            self.hooked |= any([self.places.items(name, held[name]) for name in _HOOKS])  # noqa: C419
        later = {"arguments", "provenance", *(_notes(type(x)) if x is self.module else ())}
        self._waiting += [pair for pair in held.items() if pair[0] in later]
        members = [self.places.mapping(held[name], keys=False) for name in _MEMBERS]
        own = {k: v for k, v in held.items() if k not in self._ignored and k not in later}
        return [self._named(*pair) for part in (own, *members) for pair in part.items()]

    def code(self, x: type | FunctionType) -> Any:
        if not is_own(x) and str(x.__module__).startswith(("numpy.random", "datetime")):
            self._leave(f"{x.__module__}.{x.__name__}")
        return self._class(x) if isinstance(x, type) else self._function(x)

    def _class(self, kind: type) -> Any:
        if not (is_own(kind) or _is_ours(kind)):
            return self._pin(kind)
        parts = [self._pin(kind), *[self.value(base) for base in kind.__bases__]]
        libraries = [base for base in kind.__mro__ if not is_own(base)]
        for name, member in self.places.mapping(vars(kind), keys=False).items():
            special = name.startswith("__")
            called = special or any(name in vars(base) for base in libraries)
            if not isinstance(member, _METHODS):
                parts.append(None if special else self._named(name, member))
            elif isinstance(self.module, kind) and name in ("forward", *_CONSTRUCTORS):
                continue  # they are around what is recorded
            elif name in _CONSTRUCTORS:
                self._waiting.append((kind.__name__, member))
            elif issubclass(kind, nn.Module) and (name in _ONLY_IF_NAMED or not called):
                self._waiting.append((name, member))
            else:
                parts.append(self._named(name, member))
        return parts

    def _function(self, f: FunctionType) -> Any:
        cells = dict(zip(f.__code__.co_freevars, f.__closure__ or (), strict=True))
        cells.pop("__class__", None)
        if not is_own(f):
            if f.__globals__["__name__"] in _OUTSIDE:
                self._leave(f"{f.__module__}.{f.__name__}")
            return self._pin(f.__code__), [self._named(k, *_cell(c)) for k, c in cells.items()]
        names, self.has_own_code = bytecode.names(f.__code__), True
        self._used |= names.used
        self._read |= names.read
        for name in _OUTSIDE_BUILTINS.intersection(names.globals) - f.__globals__.keys():
            self._leave(name)
        own = self.places.reading(
            f.__name__, lambda: (f.__code__, f.__defaults__, f.__kwdefaults__, *vars(f).values())
        )
        return (
            self._pin(f.__code__),
            [self.value(x) for x in own[1:]],
            [self._watched(k, functools.partial(_cell, cell)) for k, cell in cells.items()],
            [self._named(k, self.places.entry(f.__globals__, k)) for k in names.globals],
            [self.value(self.places.entry(sys.modules, name)) for name in names.imports],
        )

    def _pin(self, x: Any) -> int:
        self.pinned.append(x)
        return id(x)

    def _leave(self, name: str) -> None:
        self.outside = self.outside or name

    def _watched(self, name: str, read: Callable[[], tuple[Any]]) -> Any:
        return self._named(name, *self.places.reading(name, read))

    def _named(self, name: str, x: Any) -> Any:
        if type(x) is list:
            self._lists.append((name, x))
            return name, "list"
        outer, self._name = self._name, name
        found = self.value(x)
        self._name = outer
        return name, found

    def _follow_names(self) -> list[Any]:
        """Walk what had to wait until more of the user's code was known."""
        found, any_name = [], not _BY_ANY_NAME.isdisjoint(self._used)
        waiting, self._waiting = self._waiting, []
        for name, x in waiting:
            if name in self._used or (any_name and name not in _ONLY_IF_NAMED):
                found.append(self._named(name, x))
            else:
                self._waiting.append((name, x))
        for module, done in list(self._modules):
            found += self._from_module(module, done, any_name)
        if found:
            return found
        lists, self._lists = self._lists, []
        for name, x in lists:
            if name in self._used and name not in self._read:
                self._lists.append((name, x))
            else:
                self._name = name
                found.append((name, self.value(x)))
        return found

    def _from_module(self, module: ModuleType, done: set[str], any_name: bool) -> list[Any]:
        space, own = vars(module), is_own(module)
        if module.__name__ in _OUTSIDE or (module is np and "random" in self._read):
            self._leave("numpy.random" if module is np else module.__name__)
        names = self._used & space.keys() if own else set()
        if own and any_name:
            names |= {k for k, x in space.items() if type(x) in _PLAIN and k[:2] != "__"}
        names -= done
        done |= names
        return [self._named(name, self.places.entry(space, name)) for name in sorted(names)]

    # What a run did.

    def changed(self) -> str | None:
        """A place that the user's code has changed. A library may set a flag of its own."""
        changes = list(self.places.changes())
        for name, new in changes:
            cached = isinstance(getattr(type(self.module), name, None), functools.cached_property)
            if not (cached or (type(new) is bool and name not in self._used)):
                return name
        return None if changes else "its state"

    def kept(self) -> str | None:
        """A list that is only appended to, and has been given more than plain numbers or text."""
        pairs = zip(self._lists, self._lengths, strict=True)
        return next((name for (name, x), length in pairs if not is_plain(x[length:])), None)

    def mark(self) -> None:
        """Note how long such lists are now."""
        self._lengths = [len(x) for _, x in self._lists]

    def unwind(self) -> None:
        """Take back what they were given since."""
        for (_, x), length in zip(self._lists, self._lengths, strict=True):
            del x[length:]


def _is_ours(kind: type) -> bool:
    """Whether `kind` is a torch module of this package: a user may set its class attributes."""
    return issubclass(kind, nn.Module) and kind.__module__.startswith("omod_torch.")
