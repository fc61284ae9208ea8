"""Every detector against plain eager DIEM, at 16-QAM, 128×10×256 and 5 dB.

python -m benchmarks.speed [--device cuda] [--threads 2] [--rounds 7]
"""

import argparse
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import torch

import omod_torch as omod
from benchmarks.plain import plain_diem, step_unit
from benchmarks.timing import machine, median_seconds
from omod_torch.receivers.scenario import Scenario
from omod_torch.training.losses import training_loss

SYSTEM, SNR_DB, POOL = omod.System(128, 10, 256, 16), 5.0, 96

# What, its job, the job that it is compared with, the ratio it must reach, and the aim.
ROWS = [
    ("DIEM, 20 layers", "diem", "plain", 20, 40),
    ("deep_amp, 5 layers", "deep_amp", "plain", 40, 100),
    ("ep", "ep", "plain", 15, 30),
    ("gmap_aem", "gmap_aem", "plain", 4, 10),
    ("box_aiem", "box_aiem", "plain", 4, 10),
    ("DIEM training step, against portable", "step", "portable step", 5, 10),
    ("System.sample, against DIEM", "sample", "diem", 1, 2),
    ("DIEM on one frame, against plain on one", "diem alone", "plain alone", 20, 40),
    ("DIEM on the portable path", "portable", "plain", None, None),
]


def plain_layers(model: Any, h: torch.Tensor) -> list[list[float]]:
    """The model's parameters in the units of the paper's channel."""
    gain, table = SYSTEM.channel.gain, model.table()
    beta = table["beta"] * math.sqrt(gain * SYSTEM.transmit_power / 2)
    return torch.stack(
        (table["alpha"], beta, table["gamma"], table["eta"] * step_unit(h)), 1
    ).tolist()


def training_step(backend: str, size: int, device: str) -> Callable[[], None]:
    scenario = Scenario(SYSTEM)
    trial = scenario.draw(size, SNR_DB, torch.Generator(device).manual_seed(1))
    model = omod.load("diem_16qam_128x10", backend=backend, device=device).train().requires_grad_()
    optimizer = torch.optim.Adam(model.parameters(), 1e-4)

    def step() -> None:
        optimizer.zero_grad()
        training_loss(scenario, trial, scenario.detect(model, trial), "log_mse", 1.0).backward()
        optimizer.step()

    return step


def measure(device: str, rounds: int, yardstick: Callable[..., Any] = plain_diem) -> None:
    generator = torch.Generator(device).manual_seed(2026)
    pool = SYSTEM.sample(POOL, SNR_DB, generator)
    noise_var = float(pool.noise_var[0])
    detectors: dict[str, Any] = {
        name: omod.detector(name, 16).to(device) for name in ("ep", "gmap_aem", "box_aiem")
    }
    detectors |= {
        name: omod.load(f"{name}_16qam_128x10", device=device) for name in ("diem", "deep_amp")
    }
    detectors["portable"] = omod.load("diem_16qam_128x10", device=device, backend="portable")
    detectors["plain"] = functools.partial(
        yardstick, qam=16, layers=plain_layers(detectors["diem"], pool.h[:4])
    )

    def detection(name: str, size: int) -> Callable[[], Any]:
        """Each call takes the next frames of a pool that is far larger than any cache."""
        starts = itertools.cycle(range(0, POOL - size + 1, size))

        def call() -> Any:
            rows = slice(start := next(starts), start + size)
            return detectors[name](pool.q[rows], pool.h[rows], noise_var)

        return call

    on_cpu = device == "cpu"
    sizes: dict[str, tuple[int, ...]] = dict.fromkeys(
        detectors, (6, 8, 12) if on_cpu else (16, POOL)
    )
    sizes |= dict.fromkeys(("plain", "portable"), (1, 2, 4, 8) if on_cpu else (1, 16, POOL))
    jobs = {(name, size): detection(name, size) for name in detectors for size in sizes[name]}
    jobs["diem alone", 1] = detection("diem", 1)
    for size in (2, 8):
        jobs["sample", size] = functools.partial(SYSTEM.sample, size, SNR_DB, generator)
        jobs["step", size] = training_step("auto", size, device)
    jobs["portable step", 2] = training_step("portable", 2, device)
    jobs["read h", 4] = torch.view_as_real(pool.h[:4]).sum
    with torch.no_grad():
        counted = {
            name: detection(name, POOL)()
            for name in ("diem", "deep_amp", "ep", "gmap_aem", "box_aiem")
        }
    times = median_seconds(jobs, rounds, device)
    times["plain alone", 1] = times["plain", 1]
    best: dict[str, tuple[float, int]] = {}
    for (name, size), seconds in times.items():
        best[name] = min(best.get(name, (math.inf, 0)), (1e3 * seconds / size, size))

    print(
        f"{machine(device)}\nPlain DIEM: {best['plain'][0]:.1f} ms a frame at batch "
        f"{best['plain'][1]}\n"
    )
    print(
        "| what | batch | ms a frame | ratio | must reach | aim | bit errors |\n"
        + "| --- " * 7
        + "|"
    )
    for what, name, other, must, aim in ROWS:
        (ms, size), ratio = best[name], best[other][0] / best[name][0]
        verdict = f"{must}×{'' if ratio >= must else ', missed'} | {aim}×" if must else " | "
        errors = int((counted[name].bits != pool.bits).sum()) if name in counted else ""
        print(f"| {what} | {size} | {ms:.2f} | {ratio:.1f}× | {verdict} | {errors} |")
    layer, read = best["diem"][0] / 20, best["read h"][0]
    print(f"\nBit errors are in the same {pool.bits.numel()} bits.")
    print(
        f"A DIEM layer takes {layer:.3f} ms, all costs counted: {9 / layer:.0f} GFLOP/s at 9 "
        "MFLOP a pass."
    )
    print(
        f"Reading h once from cache takes {read:.3f} ms: DIEM runs at {read / layer:.0%} of "
        "that limit."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=7)
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    measure(arguments.device, arguments.rounds)
