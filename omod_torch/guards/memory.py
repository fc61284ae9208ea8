"""Refuse a job that cannot fit in memory, before anything is allocated."""

import functools
from pathlib import Path

import psutil
import torch

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def _capacity(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [psutil.virtual_memory().total]
    for path in map(Path, _CONTAINER_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def require_memory(size: float, what: str, fix: str, device: torch.device | str = "cpu") -> None:
    """Raise MemoryError, with the estimate, if `size` bytes exceed the device's memory."""
    capacity = _capacity(torch.device(device))
    if size > capacity:
        raise MemoryError(
            f"{what} needs about {size / 2**30:,.1f} GiB, and the {device} device has "
            f"{capacity / 2**30:,.1f} GiB. {fix}"
        )
