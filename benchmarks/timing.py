"""Time several jobs in turn, so that a busy machine slows them all alike."""

import platform
import statistics
import time
from collections.abc import Callable, Hashable, Mapping
from typing import TypeVar

import llvmlite.binding as llvm
import torch

Key = TypeVar("Key", bound=Hashable)


def median_seconds(
    jobs: Mapping[Key, Callable[[], object]], rounds: int, device: str = "cpu"
) -> dict[Key, float]:
    """Each job's median time. Before each timed call the job runs once untimed."""

    def now() -> float:
        if device.startswith("cuda"):
            torch.cuda.synchronize(device)
        return time.perf_counter()

    times: dict[Key, list[float]] = {key: [] for key in jobs}
    for _ in range(rounds):
        for key, job in jobs.items():
            job()
            start = now()
            job()
            times[key].append(now() - start)
    return {key: statistics.median(values) for key, values in times.items()}


def machine(device: str) -> str:
    name = (
        torch.cuda.get_device_name(device)
        if device.startswith("cuda")
        else llvm.get_host_cpu_name()
    )
    threads = torch.get_num_threads()
    return f"{name} ({platform.machine()}), {threads} threads, torch {torch.__version__}"
