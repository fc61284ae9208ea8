"""Refuse a job that cannot fit in memory, before anything is allocated."""

import functools
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

_NEGLIGIBLE = 2**24  # bytes; torch's own libraries take twenty times this, so no limit is read
_SLURM = ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
_GROUPS, _ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def require_memory(size: float, what: str, fix: str, device: torch.device | str = "cpu") -> None:
    """Raise MemoryError, with the estimate, if this process may not use `size` more bytes."""
    if size < _NEGLIGIBLE or torch.device(device).type == "meta":
        return
    room, source = min(_limits(torch.device(device)))
    if size > room:
        needed, left = (f"{max(0, min(x, 10**300)) / 2**30:.4g} GiB" for x in (size, room))
        raise MemoryError(f"{what} needs about {needed}, and {source} {left}. {fix}")


def device_memory(device: torch.device) -> int:
    """An accelerator's, in bytes. One of another kind than CUDA's is taken to have 8 GiB."""
    return torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else 2**33


def _limits(device: torch.device) -> Iterator[tuple[int, str]]:
    """Bytes, and the words that lead up to them in a message."""
    if device.type == "cuda":
        yield device_memory(device), f"the {device} device has"
        return
    yield psutil.virtual_memory().total, "this machine has"
    if sys.platform == "linux":
        process = psutil.Process()
        held = process.memory_info()
        for limit in _control_groups():
            yield limit - held.rss + held.shared, "its cgroup leaves this process"
        node, each, cpus = (int(os.environ.get(f"SLURM_{name}", 0)) for name in _SLURM)
        if mebibytes := node or each * cpus:
            yield mebibytes * 2**20 - held.rss + held.shared, "Slurm's --mem leaves this process"
        for kind, used in ((psutil.RLIMIT_AS, held.vms), (psutil.RLIMIT_DATA, held.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - used, "its ulimit leaves this process"


@functools.cache
def _control_groups() -> list[int]:
    """The limits of this process's cgroup and of all above it, in versions 2 and 1."""
    lines = _GROUPS.read_text().splitlines() if _GROUPS.exists() else []
    own = [Path(line.split(":/", 1)[-1]) for line in lines if "::" in line or "memory" in line]
    groups = [group for leaf in own for group in (leaf, *leaf.parents)]
    files = [_ROOT / group / "memory.max" for group in groups]
    files += [_ROOT / "memory" / group / "memory.limit_in_bytes" for group in groups]
    return [int(x) for file in files if file.exists() and (x := file.read_text().strip()).isdigit()]
