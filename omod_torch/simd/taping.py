"""Write down what a function launches, once, as a tape that runs with no Python in between.

The function sees one item of a batch, as tensors of the right shapes and no values. So it may not
read any: it asks the `Writer` for loops and branches instead. A `Target` plays the tape for item
after item, on the CPU's threads or on a GPU.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from omod_torch.simd import jit, rewriting
from omod_torch.simd.lowering import launch, lowered
from omod_torch.simd.nests import CannotReplay, Nest

_ALIGNMENT = 64
_ALLOCATIONS = ("empty", "empty_like", "new_empty", "empty_strided", "new_empty_strided")
_VIEWS = ("_unsafe_view", "unsafe_split", "unsafe_split_with_sizes")
_DEEPEST = 16  # decompositions within one another; beyond that they go in a circle
FIXED, ARENA = 0, 1
"""The bases of a tensor that outlives the call, and of an item's intermediate values. Those from 2
on are the item's inputs, and then its outputs."""


class NeedsOneRow(CannotReplay):
    """A loop or a branch would hold for all rows of an item alike."""


class _Lacking(CannotReplay):
    """There is no kernel for an operation, nor a way around it."""


@dataclass
class _Memory:
    """A storage, and the steps between which it is in use."""

    size: int
    base: int = ARENA
    offset: int = 0
    first: int = -1
    last: int = -1


class Operand(NamedTuple):
    """A tensor among the arguments of a step."""

    memory: _Memory
    within: int
    dtype: torch.dtype
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    @property
    def offset(self) -> int:
        """In bytes from its `memory.base`."""
        return self.memory.offset + self.within


@dataclass
class Step:
    launch: Any
    """What the target is to do. None is a jump, if its one argument is true, to the step `to`."""
    arguments: list[Any]
    to: int = -1


class Script(NamedTuple):
    """What a function does to one item, which is so many `rows` of its inputs."""

    steps: list[Step]
    arena_bytes: int
    outputs: list[tuple[tuple[int, ...], torch.dtype]]
    """Each one's shape for an item, and type. The last says for each row whether it left early."""
    row_bytes: list[int]
    """Of each input and output, for an item."""
    rows: int
    may_leave: bool
    fixed: list[torch.UntypedStorage]
    """What the addresses from `FIXED` point into."""

    def new_outputs(self, items: int, device: torch.device) -> list[Tensor]:
        shapes = [((items * rows, *rest), kind) for (rows, *rest), kind in self.outputs]
        return [torch.empty(shape, dtype=kind, device=device) for shape, kind in shapes]


class Tape(Protocol):
    script: Script

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        """The outputs for all rows of `inputs`, each of which must be contiguous."""


class Target(Protocol):
    """A back end, as far as tapes go. Equal ones make equal tapes."""

    @property
    def device(self) -> torch.device: ...

    @property
    def rows(self) -> int:
        """In an item, unless the function has a loop or a branch."""

    def run(self, nest: Nest) -> None: ...

    def look_up(self, out: Tensor, table: Tensor, index: Tensor) -> None: ...

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        """`a @ b`, or `NotImplemented` where a loop nest will do."""

    def tape(self, script: Script) -> Tape: ...


def _is_composite(function: Any) -> bool:
    key = "CompositeImplicitAutograd"
    return torch._C._dispatch_has_kernel_for_dispatch_key(function.name(), key)


def _address(x: Tensor) -> int:
    return x.untyped_storage().data_ptr()


def _layout(x: Tensor) -> tuple[Any, ...]:
    return x.dtype, x.stride(), x.is_conj(), x.is_neg()


class Writer(TorchDispatchMode):
    def __init__(self, target: Target, rows: int) -> None:
        super().__init__()
        self.target, self._rows = target, rows
        self._steps: list[Step] = []
        self._memory: dict[int, _Memory] = {}
        self._held: list[Tensor] = []  # so that no address is used twice
        self._fixed: dict[int, torch.UntypedStorage] = {}
        self._depth = 0
        self._exits: list[Step] = []
        self._loops: list[tuple[int, int]] = []

    def __torch_dispatch__(self, function: Any, _: Any, given: Any = (), named: Any = None) -> Any:
        if function.is_view and not _is_composite(function):
            return function(*given, **named or {})
        name = function.overloadpacket.__name__
        self._depth += 1
        try:
            with torch._C.DisableTorchFunction():
                return self._operation(function, name, given, named or {})
        except Exception as error:
            if isinstance(error, CannotReplay) and not isinstance(error, _Lacking):
                raise
            kind = _Lacking if self._depth > 1 else CannotReplay  # name the outermost operation
            raise kind(f"uses the operation {name.strip('_')}") from error
        finally:
            self._depth -= 1

    def _operation(self, function: Any, name: str, given: Any, options: dict[str, Any]) -> Any:
        if _is_composite(function):
            with self:  # tensors from inference mode arrive here whole
                return function.decompose(*given, **options)
        if torch.Tag.nondeterministic_seeded in function.tags:
            raise CannotReplay(f"draws random numbers ({name})")
        if torch.Tag.data_dependent_output in function.tags:
            raise CannotReplay("reads a tensor's values as Python numbers")
        if function._schema.is_mutable:
            return self._in_place(function, name, given, options)
        if name in _VIEWS:
            return function(*given, **options)
        if name in _ALLOCATIONS:
            return self._own(function(*given, **options))
        if function.namespace != "aten" or self._depth > _DEEPEST:
            raise _Lacking
        with self:
            found = rewriting.rewritten(name, given, options)
        if found is NotImplemented and (fill := lowered(name, options)) is not None:
            if (out := self._own(function(*given, **options))).numel():
                fill(out, *given)
            return out
        tensors = [x for x in tree_leaves((given, options)) if isinstance(x, Tensor)]
        if not tensors:  # such as arange: a constant
            return self._like(function(*given, **options), function(*given, **options), [])
        if found is NotImplemented:
            with self:
                found = rewriting.decomposed(function, given, options)
        if found is NotImplemented:
            raise _Lacking
        if isinstance(expected := function(*given, **options), Tensor):
            return self._like(expected, found, tensors)
        return tuple(self._like(*pair, tensors) for pair in zip(expected, found, strict=True))

    def _in_place(self, function: Any, name: str, given: Any, options: dict[str, Any]) -> Tensor:
        if not name.endswith("_"):
            raise CannotReplay(f"lets {name} write into a given tensor")
        if _address(out := given[0]) not in self._memory:
            raise CannotReplay(f"changes a tensor that outlives the call ({name})")
        if torch.Tag.inplace_view in function.tags and name not in ("resize_", "set_"):
            return function(*given, **options)
        if (fill := lowered(name, options)) is not None:
            fill(out, *given)
            return out
        with self:
            return out.copy_(getattr(torch.ops.aten, name[:-1])(*given, **options))

    def _like(self, expected: Tensor, found: Tensor, given: list[Tensor]) -> Tensor:
        """`found`, in memory of its own and laid out as torch's result is."""
        if not expected.numel():
            return expected
        if expected.shape != found.shape:
            raise _Lacking
        fresh = _address(found) in self._memory and _address(found) not in map(_address, given)
        if fresh and _layout(found) == _layout(expected):
            return found
        launch("clone", self._own(expected), found)
        return expected

    def _own(self, x: Tensor, base: int = ARENA) -> Tensor:
        storage = x.untyped_storage()
        self._memory[storage.data_ptr()] = _Memory(storage.nbytes(), base)
        self._held.append(x)
        return x

    def _operand(self, x: Any) -> Any:
        if type(x) is tuple:
            return tuple(map(self._operand, x))
        if not isinstance(x, Tensor):
            return x
        storage = x.untyped_storage()
        if (memory := self._memory.get(address := storage.data_ptr())) is None:
            if x.device != self.target.device:
                raise CannotReplay(f"uses a tensor on {x.device}, and its inputs are elsewhere")
            self._fixed[address], memory = storage, _Memory(0, FIXED, address)
        memory.last = len(self._steps)
        memory.first = memory.last if memory.first < 0 else memory.first
        return Operand(memory, x.data_ptr() - address, x.dtype, tuple(x.shape), x.stride())

    def add(self, what: Any, arguments: Sequence[Any], to: int = -1) -> Step:
        """Write down a launch of the target's."""
        with torch._C.DisableTorchFunction():
            self._steps.append(Step(what, [self._operand(x) for x in arguments], to))
        return self._steps[-1]

    def leave_if(self, condition: Tensor) -> None:
        """Give the item up where any of `condition` holds. Its outputs are then undefined."""
        self._exits.append(self.add(None, [condition.any()]))

    @contextmanager
    def only_if(self, condition: Tensor) -> Iterator[None]:
        """Skip the block unless any of `condition` holds."""
        if self._rows > 1:
            raise NeedsOneRow
        jump = self.add(None, [~condition.any()])
        yield
        jump.to = len(self._steps)

    @contextmanager
    def loop(self) -> Iterator[Callable[[Tensor], object]]:
        """The block ends by calling what this gives with the condition for another turn."""
        if self._rows > 1:
            raise NeedsOneRow
        start = len(self._steps)
        yield lambda condition: self.add(None, [condition.any()], start)
        self._loops.append((start, len(self._steps) - 1))

    def _plan(self) -> int:
        """Place the values in the arena, reusing memory that is in cache. Returns its size."""
        values = [m for m in self._memory.values() if m.base == ARENA and m.first >= 0]
        for start, end in self._loops:
            for memory in values:
                if memory.first < start <= memory.last:
                    memory.last = max(memory.last, end)
        live: list[_Memory] = []
        for memory in sorted(values, key=lambda m: m.first):
            live = sorted((m for m in live if m.last >= memory.first), key=lambda m: m.offset)
            for other in live:
                if memory.offset + memory.size <= other.offset:
                    break
                memory.offset = _aligned(other.offset + other.size)
            live.append(memory)
        return _aligned(max((m.offset + m.size for m in values), default=0))

    def write(self, function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor]) -> Script:
        rows, device = self._rows, self.target.device
        kind: Any = {"dtype": torch.float32, "device": device}
        given = [
            self._own(torch.empty(rows, *x.shape[1:], **kind), k) for k, x in enumerate(inputs, 2)
        ]
        with self, Watch(), jit.redirected(self):
            left = torch.ones(rows, dtype=torch.bool, device=device)
            results = [x.clone(memory_format=torch.contiguous_format) for x in function(*given)]
            results.append(left.fill_(False))
        for step in self._exits:
            step.to = len(self._steps)
        for base, x in enumerate(results, start=2 + len(given)):
            self._memory[_address(x)].base = base
        outputs, fixed = [(tuple(x.shape), x.dtype) for x in results], list(self._fixed.values())
        sizes = [x.nbytes for x in (*given, *results)]
        return Script(self._steps, self._plan(), outputs, sizes, rows, bool(self._exits), fixed)


def _aligned(size: int) -> int:
    return -(-size // _ALIGNMENT) * _ALIGNMENT


def write(
    function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor], target: Target
) -> Tape:
    """The tape of `function`, for float32 items that are shaped as the rows of `inputs`.

    Raises:
        CannotReplay: if it reads a value, or uses an operation that has no kernel.
    """
    # Torch's modes are not safe among threads, and a GPU's backward pass has a thread of its own.
    with (
        jit.preparing(),
        torch.inference_mode(False),
        torch.no_grad(),
        torch.autograd.set_multithreading_enabled(False),
    ):
        try:
            return target.tape(Writer(target, target.rows).write(function, inputs))
        except NeedsOneRow:
            return target.tape(Writer(target, 1).write(function, inputs))


def active() -> Writer | None:
    """The writer of the tape that this thread is making."""
    return None if torch.compiler.is_compiling() else jit.redirection()


_READS = frozenset(
    {"item", "tolist", "numpy", "__array__", "__dlpack__", "__reduce_ex__", "__deepcopy__"}
    | {"__bool__", "__int__", "__float__", "__complex__", "__index__", "__contains__"}
    | {"__repr__", "__format__", "apply_", "map_"}
)
_FROM_DATA = frozenset({"tensor", "as_tensor", "asarray", "new_tensor"})


class Watch(TorchFunctionMode):
    """Refuses reads of values."""

    def __torch_function__(self, function: Any, _: Any, given: Any = (), named: Any = None) -> Any:
        name, named = getattr(function, "__name__", ""), named or {}
        if name in _READS:
            raise CannotReplay(f"reads a tensor's values ({name.strip('_')})")
        if name in _FROM_DATA:
            lists = [x for x in (*given, *named.values()) if isinstance(x, list | tuple)]
            if any(isinstance(x, Tensor) for x in tree_leaves(lists)):
                raise CannotReplay(f"reads a tensor's values (torch.{name} of a list)")
        return function(*given, **named)
