"""Compile kernels, cache their machine code on disk, and run them on torch's own threads."""

import array
import contextlib
import ctypes
import functools
import hashlib
import math
import mmap
import os
import struct
import sys
import tempfile
import threading
import warnings
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import torch
from torch import Tensor

from omod_torch.simd.code import INT, Code, Value

_FEATURES = llvm.get_host_cpu_features().flatten()


LANES = int(os.environ.get("OMOD_LANES") or (16 if "+avx512f" in _FEATURES else 8))
if LANES not in (8, 16):
    raise ValueError(f"OMOD_LANES, the floats per vector, must be 8 or 16, not {LANES}")
"""Floats per vector."""


def lanes_for(count: int, most: int = LANES) -> int:
    """The widest vector, up to `most` lanes, that `count` values fill."""
    return min(most, 1 << count.bit_length() - 1)


_HUGE_PAGE = 2**21
_RECYCLED = 3  # a channel is made while the one before is in use, and perhaps the first too
_NUMBERS = (int, float)
_Entry = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_char_p)
CPU = torch.device("cpu")
LOCK = threading.RLock()
"""Held while a kernel is compiled or a tape is written."""
_local = threading.local()
_preparations = 0
if hasattr(os, "register_at_fork"):  # a forked worker must not inherit a held lock
    os.register_at_fork(
        before=LOCK.acquire,
        after_in_parent=LOCK.release,
        after_in_child=LOCK._at_fork_reinit,  # type: ignore[attr-defined]
    )


def _find_parallel_for() -> Any:
    """`torch_parallel_for` of torch's stable C interface, or None if this build hides it."""
    names = {"win32": "torch_cpu.dll", "darwin": "libtorch_cpu.dylib"}
    path = Path(torch.__file__).parent / "lib" / names.get(sys.platform, "libtorch_cpu.so")
    try:
        function = ctypes.CDLL(str(path)).torch_parallel_for
    except (OSError, AttributeError):
        return None
    function.argtypes = [ctypes.c_int64] * 3 + [ctypes.c_void_p, ctypes.c_char_p]
    return function


_parallel_for = _find_parallel_for()
PARALLEL_FOR = ctypes.cast(_parallel_for, ctypes.c_void_p).value or 0
"""Its address, or 0."""


@functools.cache
def can_run() -> bool:
    """Whether this system lets a process run code that it wrote. If not, warn once."""
    try:
        llvm.check_jit_execution()
    except OSError as error:
        denied = f"This system denies executable memory ({error})"
        warnings.warn(f"{denied}, so the slower portable path is used.", stacklevel=2)
        return False
    return True


def _cache_folder() -> Path:
    if folder := os.environ.get("OMOD_CACHE_DIR"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "omod_torch"


def _machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(llvm.get_host_cpu_name(), _FEATURES, opt=3, jit=True)


def _compile(source: str) -> bytes:
    machine, module = _machine(), llvm.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    options.loop_unrolling = options.loop_vectorization = options.loop_interleaving = False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return bytes(machine.emit_object(module))


def _machine_code(source: str) -> bytes:
    """The object file for `source`, keyed by all that shapes it, and checked when read."""
    key = f"{source}{llvm.llvm_version_info}{llvm.get_host_cpu_name()}{_FEATURES}{sys.platform}"
    path = _cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.bin"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == hashlib.sha256(stored[32:]).digest():
            return stored[32:]
    code = _compile(source)
    with contextlib.suppress(OSError):  # without a writable cache, each process compiles
        _store(path, hashlib.sha256(code).digest() + code)
    return code


def _store(path: Path, data: bytes) -> None:
    """Write all of `data`, or leave no file."""
    path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    handle, draft = tempfile.mkstemp(dir=path.parent)
    try:
        with open(handle, "wb") as file:
            file.write(data)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


@contextlib.contextmanager
def preparing() -> Iterator[None]:
    """Holds the lock while a kernel is compiled or a tape is written, and counts that."""
    global _preparations
    with LOCK:
        _preparations += 1
        yield


def preparations() -> int:
    """A count that rises with such work, which a later call is spared: for those who time calls."""
    return _preparations


class Kernel:
    """Machine code for the function in `code`. It trusts its arguments: callers check shapes."""

    def __init__(self, code: Code) -> None:
        code.builder.ret_void()
        self._layout: struct.Struct | None = None
        with preparing():
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            machine_code = _machine_code(str(code.module))
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
            self._engine.finalize_object()
            self.address = self._engine.get_function_address("kernel")
        self._entry = _Entry(self.address)

    def __call__(self, count: int, *arguments: Tensor | int | float | None, grain: int = 1) -> None:
        """Run items 0 ... `count` - 1, giving each thread at least `grain` of them."""
        if (writer := redirection()) is not None:
            writer.add((self, count, grain), arguments)
        else:
            self.run(count, *arguments, grain=grain)

    def run(self, count: int, *arguments: Tensor | int | float | None, grain: int = 1) -> None:
        """The same, even while a tape is written."""
        words = [a if type(a) in _NUMBERS else 0 if a is None else a.data_ptr() for a in arguments]  # type: ignore[union-attr]
        if self._layout is None:  # a kernel's arguments never change type
            self._layout = struct.Struct("".join("d" if type(w) is float else "q" for w in words))
        packed = self._layout.pack(*words)
        if _parallel_for is None or count == 1:
            self._entry(0, count, packed)
        elif _parallel_for(0, count, grain, self.address, packed):
            raise RuntimeError("torch could not run a fused kernel: pass backend='portable'")

    def run_tasks(
        self, tasks: int, *arguments: Tensor | int | float | None, own: int, shared: int = 0
    ) -> None:
        """Run a kernel written with `Tasks`, with `own` floats of scratch for each thread."""
        workers, own = min(tasks, torch.get_num_threads()), -(-own // 16) * 16
        if redirection() is not None:
            zeros = torch.zeros(workers + tasks, dtype=torch.int64, device=CPU)
            room = empty(workers * own + shared)
            return self(workers, tasks, workers, room, own, zeros, *arguments)
        scratch = getattr(_local, "scratch", None)
        if scratch is None or scratch.shape[0] < workers * own + shared:
            scratch = _local.scratch = empty(workers * own + shared)
        counters = array.array("q", bytes(8 * (workers + tasks)))
        self.run(workers, tasks, workers, scratch, own, counters.buffer_info()[0], *arguments)


def redirection() -> Any:
    """What takes this thread's launches in place of running them, or None."""
    return _local.__dict__.get("writer")


@contextlib.contextmanager
def redirected(writer: Any) -> Iterator[None]:
    _local.writer = writer
    try:
        yield
    finally:
        _local.writer = None


def empty(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    """A buffer that a kernel can write, whatever torch's default type and device are."""
    return torch.empty(*shape, dtype=dtype, device=CPU)


def in_huge_pages(count: int) -> Tensor:
    """Floats that take few entries of the TLB, where the system offers that."""
    if 4 * count < _HUGE_PAGE or not hasattr(mmap, "MADV_HUGEPAGE"):
        return empty(count)
    memory = mmap.mmap(-1, 4 * count + 2 * _HUGE_PAGE, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    with contextlib.suppress(OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    floats = torch.frombuffer(memory, dtype=torch.float32)
    return floats[-floats.data_ptr() % _HUGE_PAGE // 4 :][:count]


def recycled(*shape: int) -> Tensor:
    """`empty`, in the memory of one of this thread's last such buffers that is no longer in use.

    A fresh buffer of many megabytes costs a page fault every 4 KiB. Keep the tensor itself for as
    long as it is needed, and not only a view of it.
    """
    if redirection() is not None:
        return empty(*shape)
    count, held = math.prod(shape), getattr(_local, "recycled", [])
    free = [x for x, user in held if user() is None and count <= len(x) <= 64 * count]
    memory = free[0] if free else in_huge_pages(count)
    buffer = memory[:count].view(shape)
    others = [(x, user) for x, user in held if x is not memory]
    _local.recycled = [(memory, weakref.ref(buffer)), *others[: _RECYCLED - 1]]
    return buffer


def checked(x: Tensor, *shape: int) -> Tensor:
    """`x`, once it is known to be float32 in host memory, of exactly `shape`."""
    if x.shape != shape or x.dtype is not torch.float32 or not x.is_cpu:
        got = f"{x.dtype} {list(x.shape)} on {x.device}"
        raise ValueError(f"The fused path expected float32 {list(shape)} on the CPU, got {got}")
    return x


def operand(x: Tensor, *shape: int) -> Tensor:
    """`x` as a kernel may read it: `checked`, and contiguous."""
    return checked(x, *shape).contiguous()


def kernel(write: Callable[..., None]) -> Callable[..., Kernel]:
    """Turn `write(code, *options)` into a cached function from the options to a `Kernel`."""
    built: dict[tuple[Any, ...], Kernel] = {}

    def build(*options: Any) -> Kernel:
        if options not in built:
            with LOCK:  # others keep only its address, so a kernel is never replaced
                if options not in built:
                    code = Code(LANES)
                    write(code, *options)
                    built[options] = Kernel(code)
        return built[options]

    return build


class Tasks:
    """The kernel's side of `Kernel.run_tasks`: it takes the leading arguments."""

    def __init__(self, code: Code) -> None:
        self.code, self.count, self.workers = code, code.integer(), code.integer()
        scratch, own, self._claimed = code.pointer(), code.integer(), code.pointer(INT)
        self.own, self.shared = scratch + code.begin * own, scratch + self.workers * own
        self.counters = self._claimed + self.workers
        """One integer per task, starting at 0."""

    @contextlib.contextmanager
    def loop(self) -> Iterator[Value]:
        """A thread takes its own tasks in order, then helps the others: cores differ in speed."""
        code, count, workers = self.code, self.count, self.workers
        with code.loop(code.begin, code.begin + workers) as turn:
            owner = turn % workers
            first, stop = owner * count // workers, (owner + 1) * count // workers
            with code.until(lambda: first + (self._claimed + owner).increment(), stop) as task:
                yield task
