"""Every part of a run against plain eager DIEM, at 16-QAM, 128×10×256 and 5 dB.

python -m benchmarks.speed [--against COMMIT] [--device cuda] [--threads 2] [--rounds 5] [JOB ...]

On a GPU the rows take large batches, and stand beside the fastest peer and the floor of the card's
memory. OMOD_LANES=8 or 16 selects the kernels' vector width.
"""

import argparse
import functools
import importlib.util
import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch

from benchmarks import earlier, peers
from benchmarks.jobs import SYSTEM, Jobs
from benchmarks.plain import plain_diem, step_unit
from benchmarks.timing import machine, medians, seconds, steady_allocator

# Each job's description, its batch sizes on a CPU, and the symbols that a frame counts as.
ROWS = {
    "diem": ("DIEM, 20 layers", (8, 32), 1),
    "deep_amp": ("`deep_amp`", (8, 32), 1),
    "ep": ("`ep`", (8, 32), 1),
    "diem_thresholds": ("DIEM, with thresholds", (8, 32), 1),
    "deep_amp_thresholds": ("`deep_amp`, with thresholds", (8, 32), 1),
    "ep_thresholds": ("`ep`, with thresholds", (8, 32), 1),
    "gmap_aem": ("`gmap_aem`", (8,), 1),
    "box_aiem": ("`box_aiem`", (8, 24), 1),
    "alone": ("DIEM, one frame a call", (1,), 1),
    "shared": ("`deep_amp`, per symbol, 14 symbols on one channel", (8,), 14),
    "small": ("DIEM, one call at 32×2×64", (1,), 1),
    "estimate": ("`estimate_channel`, 16 pilots", (2, 4), 1),
    "slot": ("`receiver`, a slot of 14 symbols with one pilot", (1,), 1),
    "sample": ("drawing a frame of the paper's channel", (8,), 1),
    "cdl_c": ("drawing a CDL frame", (8,), 1),
    "umi": ("drawing a UMi frame", (8,), 1),
    "ldpc": ("LDPC decoding of a frame at −4 dB", (8,), 1),
    "train_diem": ("a training step of DIEM, per frame of 64 tones", (4,), 1),
    "train_deep_amp": ("a training step of `deep_amp`, per frame of 64 tones", (4,), 1),
    "portable": ("DIEM on the portable path", (2, 4), 1),
    "train_portable": ("a training step of DIEM on the portable path, likewise", (4,), 1),
    "evaluate": ("`omod.evaluate` of `deep_amp`, with its draws", (64,), 1),
}
ON_A_GPU = {"alone": 1, "small": 1, "shared": 16, "estimate": 16, "slot": 16, "ldpc": 32}
ON_A_GPU |= dict.fromkeys(("train_diem", "train_deep_amp", "train_portable"), 256)
ON_A_GPU |= {"cdl_c": 16, "umi": 16, "evaluate": 8192}
"""Batch sizes. The other rows take 1,024 frames."""
WITH_SIONNA = ("cdl_c", "umi", "ldpc")
ONE_TONE = [(32, 4), (128, 8)]
TONES = [2, 4, 12, 52, 127, 256, 280, 1031, 4093, 4096]


def plain_layers(model: Any, h: torch.Tensor) -> list[list[float]]:
    """The model's parameters in the units of the paper's channel."""
    table = model.table()
    beta = table["beta"] * math.sqrt(SYSTEM.channel.gain * SYSTEM.transmit_power / 2)
    return torch.stack(
        (table["alpha"], beta, table["gamma"], table["eta"] * step_unit(h)), 1
    ).tolist()


def measure(names: list[str], device: str, rounds: int, against: str | None) -> None:
    jobs, timers = Jobs(device), dict[tuple[str, str, int], Callable[[], float]]()
    plain = functools.partial(
        plain_diem, qam=16, layers=plain_layers(jobs.detector("diem"), jobs.pool.h[:4])
    )
    for size in (2, 4, 8) if device == "cpu" else (16, 96):
        timers["now", "plain", size] = functools.partial(
            seconds, jobs.detection(plain, size), device
        )
    for name, peer in peers.available().items() if device != "cpu" else ():
        for size in (1, 1024):
            frames = jobs.pool.q[:size], jobs.pool.h[:size], float(jobs.pool.noise_var[0])
            job = peer(*frames, plain.keywords["layers"])
            timers["now", f"{name}, {size} a call", size] = functools.partial(seconds, job, device)
    with earlier.timer(against, device) if against else nullcontext() as ask:
        for name in names:
            for size in ROWS[name][1] if device == "cpu" else [ON_A_GPU.get(name, 1024)]:
                timers["now", name, size] = functools.partial(seconds, jobs[name, size], device)
                if ask is not None and not name.endswith("_thresholds"):  # it may have none
                    timers["then", name, size] = functools.partial(ask, name, size)
        times = medians(timers, rounds)
    best: dict[tuple[str, str], tuple[float, int]] = {}
    for (when, name, size), value in times.items():
        each = 1e3 * value / size / (ROWS[name][2] if name in ROWS else 1)
        best[when, name] = min(best.get((when, name), (math.inf, 0)), (each, size))

    yardstick, size = best["now", "plain"]
    print(f"{machine(device)}\nPlain DIEM: {yardstick:.1f} ms a frame at batch {size}\n")
    print(f"| what | batch | ms | speed-up over plain | over {against or 'earlier'} |")
    print("| --- " * 5 + "|")
    for name in names:
        (ms, size), then = best["now", name], best.get(("then", name))
        gain = f"{then[0] / ms:.2f}×" if then else ""
        print(f"| {ROWS[name][0]} | {size} | {ms:.3g} | {yardstick / ms:.3g}× | {gain} |")
    if device != "cpu":
        _beside_the_peers(
            {name: ms for (when, name), (ms, _) in best.items() if when == "now"}, device
        )


def _beside_the_peers(times: dict[str, float], device: str) -> None:
    """The floor is DIEM's: h is read once as it comes, and then once a layer in 16 bits."""
    rate, entries = peers.bandwidth(device), SYSTEM.antennas * SYSTEM.users * SYSTEM.subcarriers
    floor, rivals = (
        1e3 * entries * (8 + 4 * 20) / rate,
        {k: x for k, x in times.items() if "a call" in k},
    )
    print(f"\n{rate / 1e12:.2f} TB/s, so DIEM's floor is {1e3 * floor:.1f} µs a frame.\n")
    print("| what | µs | the fastest peer over this | over the floor |\n" + "| --- " * 4 + "|")
    for name, ms in times.items():
        size = "1 a call" if name == "alone" or name.endswith(", 1 a call") else "1024 a call"
        peer = min(x for k, x in rivals.items() if k.endswith(f", {size}"))
        label = ROWS.get(name, [name])[0]
        print(f"| {label} | {1e3 * ms:.3g} | {peer / ms:.3g}× | {ms / floor:.3g}× |")


def _beside_the_release(
    sizes: dict[str, int], device: str, rounds: int, against: str | None
) -> dict[str, tuple[float, str]]:
    """For each job at its batch size: the µs of a frame, and the earlier commit's over that."""
    jobs, timers = Jobs(device), dict[tuple[str, str], Callable[[], float]]()
    with earlier.timer(against, device) if against else nullcontext() as ask:
        for name, size in sizes.items():
            timers["now", name] = functools.partial(seconds, jobs[name, size], device)
            if ask is not None:
                timers["then", name] = functools.partial(ask, name, size)
        times = medians(timers, rounds)
    gains = {k: f"{times['then', k] / times['now', k]:.2f}×" if against else "" for k in sizes}
    return {name: (1e6 * times["now", name] / size, gains[name]) for name, size in sizes.items()}


def one_tone(device: str, rounds: int, against: str | None) -> None:
    """1,024 frames, against `plain_one_tone`."""
    names = [f"{x} {m} {n} 1" for m, n in ONE_TONE for x in ("plain", "diem", "deep_amp", "ep")]
    found = _beside_the_release(dict.fromkeys(names, 1024), device, rounds, against)
    print(f"\n| one tone | M×N | µs | speed-up over plain | over {against or 'earlier'} |")
    print("| --- " * 5 + "|")
    for name, (time, gain) in found.items():
        kind, m, n, _ = name.split()
        ratio = found[f"plain {m} {n} 1"][0] / time
        print(f"| `{kind}` | {m}×{n} | {time:.3g} | {ratio:.3g}× | {gain} |")


def any_tones(device: str, rounds: int, against: str | None) -> None:
    """DIEM at 128×10, on batches of about 4,096 tones."""
    sizes = {f"diem 128 10 {size}": 2 * max(1, 2048 // size) for size in TONES}
    found = dict(
        zip(TONES, _beside_the_release(sizes, device, rounds, against).values(), strict=True)
    )
    print(f"\n| W | µs a tone | over that at 256 | over {against or 'earlier'} |")
    print("| --- " * 4 + "|")
    for size, (time, gain) in found.items():
        print(
            f"| {size} | {time / size:.3g} | {time / size / (found[256][0] / 256):.2f}× | {gain} |"
        )


TABLES = {"one_tone": one_tone, "any_tones": any_tones}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"by default all of {', '.join([*ROWS, *TABLES])}")
    parser.add_argument("--against", metavar="COMMIT", help="also time this commit")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=5)
    given = parser.parse_args()
    torch.set_num_threads(given.threads)
    usable = [
        name for name in ROWS if importlib.util.find_spec("sionna") or name not in WITH_SIONNA
    ]
    if given.device.startswith("cuda") and not torch.cuda.is_available():
        print("There is no GPU here, so its section is left out.")
        raise SystemExit
    steady_allocator()
    if rows := [name for name in given.jobs or usable if name not in TABLES]:
        measure(rows, given.device, given.rounds, given.against)
    for name, table in TABLES.items():
        if name in given.jobs or not given.jobs:
            table(given.device, given.rounds, given.against)
