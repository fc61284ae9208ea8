"""Refuse a job that cannot fit in memory, before anything is allocated."""

import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import psutil
import torch
from torch.overrides import TorchFunctionMode

_NEGLIGIBLE = 2**24  # bytes; torch's own libraries take twenty times this, so no limit is read
_PROC = Path("/proc/self")
_FACTORIES = (torch.empty, torch.zeros, torch.ones, torch.rand, torch.randn, torch.full)

Limit = tuple[int, str]
"""Bytes, and the words that lead up to them in a message."""


def require_memory(size: float, what: str, fix: str, device: torch.device | str = "cpu") -> None:
    """Raise MemoryError, with the estimate, if this process may not use `size` more bytes."""
    if size < _NEGLIGIBLE or torch.device(device).type == "meta":
        return
    capacity, source = min(_limits(torch.device(device)))
    if size > capacity:
        raise MemoryError(
            f"{what} needs about {_amount(size)}, and {source} {_amount(capacity)}. {fix}"
        )


def device_memory(device: torch.device) -> int:
    """An accelerator's, in bytes. One of another kind than CUDA's is taken to have 8 GiB."""
    return torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else 2**33


class Allocations(TorchFunctionMode):
    """Within this block new tensors are added up, and each is checked before it is made.

    It serves for constructors of the user's, whose sizes only they know.
    """

    def __init__(self, what: str, fix: str) -> None:
        super().__init__()
        self.what, self.fix, self.total = what, fix, 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _FACTORIES:
            shape = kwargs.get("size", args[0] if args and not isinstance(args[0], int) else args)
            if isinstance(shape, list | tuple) and all(isinstance(n, int) for n in shape):
                dtype = kwargs.get("dtype") or torch.get_default_dtype()
                self.total += math.prod(shape) * getattr(dtype, "itemsize", 8)
                require_memory(self.total, self.what, self.fix, kwargs.get("device") or "cpu")
        return func(*args, **kwargs)


def _amount(size: float) -> str:
    if size >= 2**70:
        return f"10^{math.log10(min(size, 10**300)):.0f} bytes"
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:.0f} MiB"


def _limits(device: torch.device) -> Iterator[Limit]:
    if device.type == "cuda":
        yield device_memory(device), f"the {device} device has"
        return
    yield _installed(), "this machine has"
    process = psutil.Process().memory_info()
    for limit, source in (*_control_groups(_PROC), *_allotments()):
        # Shared pages, such as libraries and mapped files, can be dropped to make room.
        held = process.rss - getattr(process, "shared", 0)
        yield max(limit - held, 0), f"{source} leaves this process"
    if sys.platform == "linux":  # others do not enforce these
        import resource

        for kind, held, flag in (
            (resource.RLIMIT_AS, process.vms, "-v"),
            (resource.RLIMIT_DATA, process.data, "-d"),
        ):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield max(limit - held, 0), f"the limit of `ulimit {flag}` leaves this process"


@functools.cache
def _installed() -> int:
    return psutil.virtual_memory().total


@functools.cache
def _control_groups(proc: Path) -> list[Limit]:
    """The limits of this process's cgroup and of all above it, in versions 1 and 2."""
    folders = [Path("/sys/fs/cgroup"), Path("/sys/fs/cgroup/memory")]  # a container's own
    groups = {}
    for line in _text(proc / "cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in _text(proc / "mountinfo").splitlines():
        mount, _, system = (part.split() for part in line.partition(" - "))
        if len(mount) > 4 and system and (own := groups.get(system[0])):
            root, place = mount[3], Path(mount[4].replace("\\040", " "))
            below = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
            folders += [place / part for part in (below, *below.parents)]
    names = ("memory.max", "memory.limit_in_bytes")
    found = {_text(folder / name) for folder in folders for name in names}
    return [(int(text), "the cgroup of its container or job") for text in found if text.isdigit()]


def _allotments() -> Iterator[Limit]:
    """What Slurm gave the job. A cluster without cgroups kills a job that takes more."""

    def stated(name: str) -> int:
        return int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdigit() else 0

    cpus = stated("CPUS_ON_NODE") or stated("CPUS_PER_TASK")
    if mebibytes := stated("MEM_PER_NODE") or stated("MEM_PER_CPU") * cpus:
        yield mebibytes * 2**20, "Slurm's --mem"


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="surrogateescape").strip()
    except OSError:
        return ""
