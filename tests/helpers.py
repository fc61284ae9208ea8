import csv
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import hydra
import torch

import omod_torch as omod

ROOT = Path(__file__).resolve().parent.parent
DATA = ROOT / "tests" / "data"
CONVEX = ["gmap_em", "gmap_aem", "box_pg", "box_em", "box_aiem"]
LEARNED = ["diem", "deep_amp"]
ALL = ["zf", "bussgang", "1box", "ep", *CONVEX, *LEARNED]

SMALL = ["system.antennas=32", "system.users=2", "system.subcarriers=32", "progress=false"]
SHORT = [
    *SMALL,
    "model.layers=3",
    "trainer.max_steps=6",
    "trainer.validate_every=3",
    "trainer.validation_frames=2",
    "trainer.pictures=false",
]


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def draw(count=3, snr_db=5.0, size=(32, 2, 32), qam=16, seed=0, sample=None, **system):
    return omod.System(*size, qam, **system).sample(count, snr_db, seeded(seed), **(sample or {}))


def make(name, **options):
    if name in LEARNED:
        return omod.load(f"{name}_16qam_128x10", **options)
    return omod.detector(name, 16, **options)


def run(detector, frames, **options):
    return detector(frames.q, frames.h, frames.noise_var, **options)


def errors(result, frames):
    return int((result.bits != frames.bits).sum())


def relative(a, b):
    return float((a - b).detach().norm() / b.detach().norm())


def compose(name, *overrides):
    with hydra.initialize_config_dir(str(ROOT / "configs"), version_base="1.3"):
        return hydra.compose(name, [str(override) for override in overrides])


def train(folder, *overrides):
    from omod_torch.cli.train import train

    return train(compose("train", *SHORT, f"output_dir={folder}", *overrides))


def evaluate(folder, *overrides, size=SMALL):
    from omod_torch.cli.evaluate import evaluate

    quick = "plots.formats=[]"  # a later override wins
    rows = evaluate(compose("evaluate", *size, quick, f"output_dir={folder}", *overrides))
    return {(row["detector"], row["snr_db"]): row for row in rows}


def start(*arguments, cwd=ROOT, **environment):
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)} | environment
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(
        command,
        cwd=cwd,
        env=environment,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        # A job started in the background inherits an ignored Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def python(*arguments, status=0, **options):
    process = start(*arguments, **options)
    try:
        output, _ = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == status, output
    return output


def wait_for(path, process):
    deadline = time.monotonic() + 200
    while not path.exists():
        assert process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline
        time.sleep(0.01)


def counts(folder):
    with (Path(folder) / "results.csv").open() as file:
        keys = ("detector", "snr_db", "frames", "bit_errors", "symbol_errors", "iterations")
        return [[row[key] for key in keys] for row in csv.DictReader(file)]
