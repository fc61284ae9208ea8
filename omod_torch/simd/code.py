"""Vector arithmetic that writes LLVM IR, so that a kernel reads as ordinary Python.

Python loops unroll; `Code.loop` is a loop in the kernel. The IR uses generic vector types only,
and LLVM maps them to whatever the processor has.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

from omod_torch.simd.printer import Printer, polynomial

FLOAT, INT, INT32, BYTE = ir.FloatType(), ir.IntType(64), ir.IntType(32), ir.IntType(8)
DOUBLE = ir.DoubleType()
_FLAGS = ("contract", "nsz")
_LINE = 64  # bytes; a vector that straddles two cache lines costs two accesses

# Minimax fit of 2^x on [-1/2, 1/2], highest power first; relative error 7.5e-8.
_EXP2 = (1.32764948e-3, 9.67554934e-3, 5.55071328e-2, 0.240221196, 0.693146967, 1.00000007)


def _is_float(kind: ir.Type) -> bool:
    return getattr(kind, "element", kind) in (FLOAT, DOUBLE)


def _arithmetic(on_floats: str, on_ints: str, swap: bool = False) -> Any:
    def method(self: "Value", other: Any) -> "Value":
        if on_floats == "fmul" and not isinstance(other, Value) and other == 1:
            return self
        a, b = self.code.align(other, self) if swap else self.code.align(self, other)
        if _is_float(a.type):
            return self.code.wrap(getattr(self.code.builder, on_floats)(a, b, flags=_FLAGS))
        return self.code.wrap(getattr(self.code.builder, on_ints)(a, b))

    return method


def _comparison(relation: str) -> Any:
    def method(self: "Value", other: Any) -> "Value":
        a, b = self.code.align(self, other)
        builder = self.code.builder
        compare = builder.fcmp_ordered if _is_float(a.type) else builder.icmp_signed
        return self.code.wrap(compare(relation, a, b))

    return method


class Value:
    """A scalar or a vector in the kernel being written."""

    def __init__(self, code: "Code", node: Any) -> None:
        self.code, self.node = code, node

    __add__ = __radd__ = _arithmetic("fadd", "add")
    __mul__ = __rmul__ = _arithmetic("fmul", "mul")
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", swap=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", swap=True)
    __floordiv__, __mod__ = _arithmetic("", "udiv"), _arithmetic("", "urem")
    __and__, __or__ = _arithmetic("", "and_"), _arithmetic("", "or_")
    __xor__ = _arithmetic("", "xor")
    __lshift__, __rshift__ = _arithmetic("", "shl"), _arithmetic("", "ashr")
    __lt__, __le__ = _comparison("<"), _comparison("<=")
    __gt__, __ge__ = _comparison(">"), _comparison(">=")
    equals = _comparison("==")

    def __neg__(self) -> "Value":
        return self.code.wrap(self.code.builder.fneg(self.node))

    def __invert__(self) -> "Value":
        return self.code.wrap(self.code.builder.not_(self.node))

    def __abs__(self) -> "Value":
        return self.code.intrinsic("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("A kernel's value is unknown while it is written: use `where`")

    def cast(self, instruction: str, element: ir.Type) -> "Value":
        count = getattr(self.node.type, "count", None)
        kind = ir.VectorType(element, count) if count else element
        return self.code.wrap(getattr(self.code.builder, instruction)(self.node, kind))


class Pointer:
    """An address counted in elements. Indexing loads and stores whole vectors."""

    def __init__(self, code: "Code", node: Any, element: ir.Type = FLOAT) -> None:
        self.code, self.node, self.element = code, node, element

    def __add__(self, offset: Value | int) -> "Pointer":
        index = offset.node if isinstance(offset, Value) else INT(offset)
        node = self.code.builder.gep(self.node, [index], source_etype=self.element)
        return Pointer(self.code, node, self.element)

    def _load(self, offset: Value | int, kind: ir.Type) -> Value:
        return self.code.wrap(self.code.builder.load((self + offset).node, typ=kind, align=1))

    def __getitem__(self, offset: Value | int) -> Value:
        return self._load(offset, ir.VectorType(self.element, self.code.lanes))

    def __setitem__(self, offset: Value | int, value: Value) -> None:
        self.code.builder.store(value.node, (self + offset).node, align=1)

    def scalar(self, offset: Value | int) -> Value:
        return self._load(offset, self.element)

    def address(self) -> Value:
        return self.code.wrap(self.code.builder.ptrtoint(self.node, INT))

    def increment(self) -> Value:
        """Atomically add 1 to this integer, and return what it was."""
        return self.code.wrap(self.code.builder.atomic_rmw("add", self.node, INT(1), "acq_rel"))

    def prefetch(self) -> None:
        """Ask for this cache line in L2. Any address is safe."""
        arguments = [self.node, INT32(0), INT32(3), INT32(1)]
        self.code.call("llvm.prefetch.p0", ir.VoidType(), arguments)


class Variable:
    """A value that a kernel's loop updates."""

    def __init__(self, code: "Code", initial: Value, on_entry: bool = False) -> None:
        self.code = code
        with code.builder.goto_block(code.entry):
            self.slot = code.builder.alloca(initial.node.type)
            if on_entry:
                self.set(initial)
        if not on_entry:
            self.set(initial)

    def get(self) -> Value:
        return self.code.wrap(self.code.builder.load(self.slot))

    def add(self, term: Value) -> None:
        self.set(self.get() + term)

    def set(self, value: Value) -> None:
        self.code.builder.store(value.node, self.slot)


class Code(Printer):
    """The function `void kernel(int64 begin, int64 end, int64 *arguments)` being written."""

    def __init__(self, lanes: int) -> None:
        self.lanes, self.module = lanes, ir.Module()
        signature = ir.FunctionType(ir.VoidType(), [INT, INT, ir.PointerType()])
        self.function = ir.Function(self.module, signature, "kernel")
        self.function.attributes.alignstack = _LINE
        self.function.attributes.add("nounwind")  # llvmlite leaves out an alignment on its own
        self.entry, body = (self.function.append_basic_block() for _ in range(2))
        ir.IRBuilder(self.entry).branch(body)
        self.builder = ir.IRBuilder(body)
        self.begin, self.end = map(self.wrap, self.function.args[:2])
        self._arguments, self._taken = Pointer(self, self.function.args[2], INT), 0

    def wrap(self, node: Any) -> Value:
        return Value(self, node)

    # Arguments, in the order of the launch.

    def integer(self) -> Value:
        """The next argument. It is read on entry, wherever it is first asked for."""
        self._taken += 1
        with self.builder.goto_block(self.entry):
            return self._arguments.scalar(self._taken - 1)

    def pointer(self, element: ir.Type = FLOAT) -> Pointer:
        address = self.integer().node
        with self.builder.goto_block(self.entry):
            return Pointer(self, self.builder.inttoptr(address, ir.PointerType()), element)

    def integers(self, count: int) -> list[Value]:
        return [self.integer() for _ in range(count)]

    def pointers(self, count: int) -> list[Pointer]:
        return [self.pointer() for _ in range(count)]

    def number(self) -> Value:
        return self.integer().cast("bitcast", DOUBLE).cast("fptrunc", FLOAT)

    def local(self, count: int, element: ir.Type = FLOAT) -> Pointer:
        """`count` elements on the stack."""
        with self.builder.goto_block(self.entry):
            slot = self.builder.alloca(element, count)
            slot.type, slot.align = ir.PointerType(), _LINE
            return Pointer(self, slot, element)

    # Control flow.

    def run(self, address: Value, *arguments: Value | Pointer, items: Value | int = 1) -> None:
        """Call the kernel at `address` on so many `items`, with integers and pointers."""
        words = self.local(len(arguments), INT)
        for place, argument in enumerate(arguments):
            words[place] = argument.address() if isinstance(argument, Pointer) else argument
        self.call_at(address, 0, items, words)

    def call_at(self, address: Value, *arguments: Value | Pointer | int) -> None:
        """Call the C function at `address`."""
        nodes = [INT(x) if isinstance(x, int) else x.node for x in arguments]
        kind = ir.FunctionType(ir.VoidType(), [node.type for node in nodes])
        self.builder.call(self.builder.inttoptr(address.node, kind.as_pointer()), nodes)

    def at(self, address: Value, element: ir.Type) -> Pointer:
        return Pointer(self, self.builder.inttoptr(address.node, ir.PointerType()), element)

    @contextmanager
    def until(self, next_index: Callable[[], Value], stop: Value | int) -> Iterator[Value]:
        """Repeat the block for as long as `next_index()` is below `stop`."""
        test, body, done = (self.function.append_basic_block() for _ in range(3))
        self.builder.branch(test)
        self.builder.position_at_end(test)
        index = next_index()
        self.builder.cbranch((index < stop).node, body, done)
        self.builder.position_at_end(body)
        yield index
        self.builder.branch(test)
        self.builder.position_at_end(done)

    @contextmanager
    def loop(self, start: Value | int, stop: Value | int, step: Value | int = 1) -> Iterator[Value]:
        counter = Variable(self, start if isinstance(start, Value) else self.wrap(INT(start)))
        with self.until(counter.get, stop) as index:
            yield index
            counter.set(index + step)

    def each(self, start: Any, stop: Any) -> Iterator[Any]:
        """For a `for`: unrolled where both ends are Python's integers, and otherwise a `loop`."""
        if isinstance(start, int) and isinstance(stop, int):
            yield from range(start, stop)
        else:
            with self.loop(start, stop) as index:
                yield index

    @contextmanager
    def with_lanes(self, lanes: int) -> Iterator[None]:
        """Use vectors of another length. LLVM splits long ones, and interleaves their steps."""
        usual, self.lanes = self.lanes, lanes
        yield
        self.lanes = usual

    def when(self, condition: Value) -> Any:
        return self.builder.if_then(condition.node)

    def either(self, condition: Value) -> Any:
        """`with code.either(c) as (then, otherwise)`, and a `with` for each of the two."""
        return self.builder.if_else(condition.node)

    def variable(self, first: Value | float = 0.0) -> Variable:
        return Variable(self, first if isinstance(first, Value) else self.constant(first))

    def running_sum(self) -> Variable:
        """A sum that is 0 on entry, and so can be made inside the loop that adds to it."""
        return Variable(self, self.constant(0.0), on_entry=True)

    # Building blocks.

    def constant(self, values: float | Sequence[float]) -> Value:
        """A float vector that repeats `values`."""
        pattern = list(values) if isinstance(values, Sequence) else [values]
        entries = [FLOAT(float(v)) for v in pattern] * (self.lanes // len(pattern))
        return self.wrap(ir.VectorType(FLOAT, self.lanes)(entries))

    def align(self, *values: Any) -> list[Any]:
        """IR nodes of one type: numbers become constants, and scalars vectors where needed."""
        kinds = [v.node.type for v in values if isinstance(v, Value)]
        default = kinds[0] if kinds else ir.VectorType(FLOAT, self.lanes)
        kind = next((k for k in kinds if isinstance(k, ir.VectorType)), default)
        element, nodes = getattr(kind, "element", kind), []
        for value in values:
            if not isinstance(value, Value):
                node = element(float(value) if _is_float(element) else value)
                nodes.append(node if kind == element else kind([node] * kind.count))
            elif value.node.type == kind:
                nodes.append(value.node)
            else:
                first = self.wrap(self.builder.insert_element(kind(None), value.node, INT32(0)))
                nodes.append(self.shuffle(first, first, [0] * kind.count).node)
        return nodes

    def splat(self, value: Value) -> Value:
        return self.wrap(self.align(value, self.constant(0.0))[0])

    def call(self, name: str, result: ir.Type, nodes: list[Any]) -> Value:
        signature = ir.FunctionType(result, [node.type for node in nodes])
        function = self.module.globals.get(name) or ir.Function(self.module, signature, name)
        return self.wrap(self.builder.call(function, nodes))

    def intrinsic(self, name: str, *values: Value) -> Value:
        kind = values[0].node.type
        suffix = getattr(kind, "element", kind).intrinsic_name
        suffix = f"v{kind.count}{suffix}" if isinstance(kind, ir.VectorType) else suffix
        return self.call(f"llvm.{name}.{suffix}", kind, [value.node for value in values])

    def shuffle(self, a: Value, b: Value, order: Sequence[int]) -> Value:
        """Lanes of the concatenation of `a` and `b`."""
        mask = ir.VectorType(INT32, len(order))([INT32(i) for i in order])
        return self.wrap(self.builder.shuffle_vector(a.node, b.node, mask))

    def lane_index(self) -> Value:
        return self.constant(list(range(self.lanes)))

    def reduce(self, x: Value, fold: Callable[[Value, Value], Value] = Value.__add__) -> Value:
        """The sum of the lanes, or another `fold` of them."""
        count = x.node.type.count
        while (count := count // 2) > 0:
            x = fold(self.shuffle(x, x, range(count)), self.shuffle(x, x, range(count, 2 * count)))
        return self.first(x)

    def first(self, x: Value) -> Value:
        return self.wrap(self.builder.extract_element(x.node, INT32(0)))

    # Complex numbers, stored as neighbouring lanes.

    def swap(self, x: Value) -> Value:
        """Exchange real and imaginary parts."""
        return self.shuffle(x, x, [i ^ 1 for i in range(self.lanes)])

    def duplicate(self, x: Value, part: int) -> Value:
        """Each number's real (0) or imaginary (1) part, in both of its lanes."""
        return self.shuffle(x, x, [i & ~1 | part for i in range(self.lanes)])

    def planes(self, source: Pointer) -> tuple[Value, Value]:
        """Real and imaginary parts of `lanes` complex numbers."""
        a, b, stop = source[0], source[self.lanes], 2 * self.lanes
        return self.shuffle(a, b, range(0, stop, 2)), self.shuffle(a, b, range(1, stop, 2))

    def gathered(self, sources: Sequence[Pointer]) -> tuple[Value, Value]:
        """The same, of one complex number from each of `sources`."""
        vector, count = ir.VectorType(INT, len(sources))(None), 2 * len(sources)
        for lane, source in enumerate(sources):  # a complex number is as wide as an integer
            number = Pointer(self, source.node, INT).scalar(0)
            vector = self.builder.insert_element(vector, number.node, INT32(lane))
        x = self.wrap(self.builder.bitcast(vector, ir.VectorType(FLOAT, count)))
        return self.shuffle(x, x, range(0, count, 2)), self.shuffle(x, x, range(1, count, 2))

    def store_planes(self, target: Pointer, real: Value, imag: Value) -> None:
        order = [i // 2 + i % 2 * self.lanes for i in range(2 * self.lanes)]
        target[0] = self.shuffle(real, imag, order)

    # Square tiles: as many vectors as there are lanes.

    def _exchange(self, a: Value, b: Value, bit: int) -> tuple[Value, Value]:
        """Swap the lanes of `a` whose index has `bit` with those of `b` whose index lacks it."""
        lanes = a.node.type.count
        low = [lanes + i - bit if i & bit else i for i in range(lanes)]
        high = [lanes + i if i & bit else i + bit for i in range(lanes)]
        return self.shuffle(a, b, low), self.shuffle(a, b, high)

    def transpose(self, rows: list[Value]) -> list[Value]:
        rows, bit = list(rows), 1
        while bit < len(rows):
            for i in (i for i in range(len(rows)) if not i & bit):
                rows[i], rows[i + bit] = self._exchange(rows[i], rows[i + bit], bit)
            bit *= 2
        return rows

    def sums(self, rows: list[Value]) -> Value:
        """The vector whose lane i is the sum of the lanes of `rows[i]`, for 2^k rows."""
        while (half := rows[0].node.type.count // 2) >= len(rows):
            parts = (range(half), range(half, 2 * half))
            rows = [self.shuffle(x, x, parts[0]) + self.shuffle(x, x, parts[1]) for x in rows]
        while (half := len(rows) // 2) > 0:
            pairs = (self._exchange(rows[i], rows[i + half], half) for i in range(half))
            rows = [a + b for a, b in pairs]
        return rows[0]

    # The printer of expressions.

    def where(self, condition: Value, a: Any, b: Any) -> Value:
        nodes = self.align(a, b)
        if isinstance(condition.node.type, ir.VectorType) and not hasattr(nodes[0].type, "count"):
            nodes = [self.splat(self.wrap(node)).node for node in nodes]
        return self.wrap(self.builder.select(condition.node, *nodes))

    def pair(self, real: Any, imag: Any) -> Value:
        return self.where(self.constant((1, 0)) > 0, real, imag)

    def equal(self, a: Value, b: Any) -> Value:
        return a.equals(b)

    def quotient(self, a: Value, b: Value) -> Value:
        """Of integers, rounded toward 0."""
        return self.wrap(self.builder.sdiv(*self.align(a, b)))

    def floor(self, x: Value) -> Value:
        return self.intrinsic("floor", x)

    def double(self, x: Value) -> Value:
        return x.cast("fpext", DOUBLE)

    def single(self, x: Value) -> Value:
        return x.cast("fptrunc", FLOAT)

    def sqrt(self, x: Value) -> Value:
        return self.intrinsic("sqrt", x)

    def exp2(self, x: Value) -> Value:
        """2^x for |x| < 126."""
        shifted = x + 1.5 * 2**23  # rounds x to an integer, held in the low bits
        power = polynomial(x - (shifted - 1.5 * 2**23), _EXP2)
        bits = power.cast("bitcast", INT32) + (shifted.cast("bitcast", INT32) << 23)
        return bits.cast("bitcast", FLOAT)

    def log2(self, x: Value) -> Value:
        """The exponent, plus the artanh series of the rest. Denormal numbers count as normal."""
        bits = x.cast("bitcast", INT32)
        exponent = (bits - 0x3F3504F3) >> 23  # the constant is √½
        rest = (bits - (exponent << 23)).cast("bitcast", FLOAT)
        t = (rest - 1) / (rest + 1)
        series = polynomial(t * t, (1 / 7, 1 / 5, 1 / 3, 1.0))
        value = exponent.cast("sitofp", FLOAT) + t * series * (2 / math.log(2))
        beyond = self.where(x.equals(0), -math.inf, self.sqrt(x))
        return self.where((x > 0) & (x < math.inf), value, beyond)


class ComplexSum:
    """A running sum of complex products, which needs one shuffle in all rather than one a term."""

    def __init__(self, code: Code) -> None:
        self.code, self.real, self.imag = code, code.variable(), code.variable()

    def add_parts(self, a: Value, real: Value, imag: Value) -> None:
        """Add a · (real + i imag)."""
        self.real.add(a * real)
        self.imag.add(a * imag)

    def add(self, a: Value, b: Value) -> None:
        self.add_parts(a, self.code.duplicate(b, 0), self.code.duplicate(b, 1))

    def get(self) -> Value:
        swapped, signs = self.code.swap(self.imag.get()), self.code.constant((-1, 1))
        return self.code.intrinsic("fmuladd", swapped, signs, self.real.get())
