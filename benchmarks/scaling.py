"""Cost at awkward and at large sizes, and the time to a first result.

python -m benchmarks.scaling
"""

import functools
import math
import os
import subprocess
import sys
import tempfile
import time
import warnings

import torch

import omod_torch as omod
from benchmarks.timing import machine, median_seconds

USUAL = (128, 10, 256)
AWKWARD = [(128, 10, 600), (128, 10, 1200), (128, 10, 1536), (100, 10, 256), (129, 10, 256)]
LARGE = [(128, 10, 4096), (256, 20, 512), (512, 20, 1024)]

_FIRST_RESULT = """
import torch, omod_torch as omod
frames = omod.System(128, 10, 256, 16).sample(1, 5.0, torch.Generator().manual_seed(0))
omod.load("diem_16qam_128x10")(frames.q, frames.h, frames.noise_var)
"""

_PEAK_MEMORY = """
import resource, sys, torch, omod_torch as omod
count, m, n, w = map(int, sys.argv[1:])
model = omod.load("diem_16qam_128x10", check_inputs=False)
h = torch.randn(count, m, n, w, dtype=torch.complex64)
q = torch.full((count, m, w), 1 + 1j)
model(q[0, :8], h[0, :8], 30.0)
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
model(q, h, 30.0)
growth = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
print(growth * (1 if sys.platform == "darwin" else 1024))
"""


def operations(antennas: int, users: int, size: int) -> float:
    """Flops of 20 passes and one Gram matrix."""
    return (
        antennas * size * (20 * (16 * users + 10 * math.log2(size) + 50) + 4 * users * (users + 1))
    )


def extra_megabytes(count: int, size: tuple[int, int, int]) -> float:
    command = [sys.executable, "-c", _PEAK_MEMORY, *map(str, (count, *size))]
    return int(subprocess.run(command, check=True, capture_output=True, text=True).stdout) / 1e6


def main() -> None:
    torch.set_num_threads(2)
    warnings.simplefilter("ignore", omod.OutsideTrainingWarning)  # only the time matters here
    model, jobs, counts = omod.load("diem_16qam_128x10"), {}, {}
    for size in (USUAL, *AWKWARD, *LARGE):
        counts[size] = max(2, 8 * math.prod(USUAL) // math.prod(size))
        frames = omod.System(*size, 16).sample(counts[size], 5.0, torch.Generator().manual_seed(0))
        jobs[size] = functools.partial(model, frames.q, frames.h, frames.noise_var)
    seconds = {size: total / counts[size] for size, total in median_seconds(jobs, 9).items()}
    print(
        f"{machine('cpu')}\n\n| M×N×W | ms a frame | time per sample | time per operation |\n"
        + "| --- " * 4
        + "|"
    )
    for size, value in seconds.items():
        ratio = value / seconds[USUAL]
        per_sample = ratio * USUAL[0] * USUAL[2] / (size[0] * size[2])
        print(
            f"| {'×'.join(map(str, size))} | {1e3 * value:.1f} | {per_sample:.2f}× | "
            f"{ratio * operations(*USUAL) / operations(*size):.2f}× |"
        )

    print("\n| M×N×W | frames | h, MB | peak memory beyond the inputs, MB |\n" + "| --- " * 4 + "|")
    for count, size in ((16, USUAL), (256, USUAL), (1, LARGE[-1]), (16, LARGE[-1])):
        print(
            f"| {'×'.join(map(str, size))} | {count} | {8e-6 * count * math.prod(size):.0f} | "
            f"{extra_megabytes(count, size):.0f} |"
        )

    with tempfile.TemporaryDirectory() as cache:
        for which in ("\nA first process, which compiles,", "A second process"):
            start = time.perf_counter()
            subprocess.run(
                [sys.executable, "-c", _FIRST_RESULT],
                check=True,
                env=os.environ | {"OMOD_CACHE_DIR": cache},
            )
            print(f"{which} takes {time.perf_counter() - start:.1f} s from start to exit.")


if __name__ == "__main__":
    main()
