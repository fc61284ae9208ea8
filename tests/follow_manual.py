"""Runs the Python and the commands of the pages named, as a reader with an installed package would.

A command is a line of an `sh` block, an indented line, or a `python -m ...` within the text. It is
shrunk to a small link and a few steps, and runs in this process to spare the imports. Overrides
within the text and the tables are given to `evaluate.py` or `train.py`.
"""

import importlib
import importlib.metadata
import re
import runpy
import shlex
import sys
import time
import warnings
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import omod_torch as omod
from omod_torch.cli.keys import WHOLE_RUNS, keys

LINK = "system.antennas=32 system.users=2 system.subcarriers=64 progress=false"
# Overrides for every call of a command. They give way to a sweep, and to what SWAPS puts in.
SHRUNK = {
    "omod-train": f"{LINK} trainer.max_steps=2 trainer.validation_frames=2 trainer.check_frames=2"
    " trainer.pictures=false",
    "omod-evaluate": f"{LINK} max_frames=1 snr_db=[5] plots.formats=[]",
    "omod-gather": "plots.formats=[]",
}
# Patterns, and what takes their place. `\g<0>` keeps the pattern itself.
SWAPS = {
    r"model.layers=5,10,20": "model.layers=1,2",
    r"\+study=ablation": r"\g<0> +variant=diem,no_beta seed=0 max_frames=1 plots.formats=[]",
    r"\+study=competitors": r"\g<0> +variant=deep_hotml seed=0 max_frames=1 cost=false"
    " detectors=[gamp] compare=gamp plots.labels=null plots.formats=[]",
    r"\+study=impairments": r"\g<0> ++impairments={},{stuck:1}",
    r"\+study=(load|thresholds)": lambda found: f"{found[0]} {FEWER[found[1]]}",
    r"\+study=(exact)|\+experiment=qpsk_18x4": r"\g<0> system.subcarriers=1",
    r"\+study=convergence": r"\g<0> convergence.snr_db=[0] convergence.iterations=5",
    r"(\+experiment=\w+,\w+),\S+": r"\1",
    r"(--bundle \S+) max_frames=200": r"\1 max_frames=1",
    r"\[png,pdf\]": "[pdf]",
    r"--size 128 10 256": "--size 16 2 16",
    r"export (diem_16qam_128x10_5layers|deep_amp_16qam_128x10)": "export one_layer.safetensors",
    r"FILE\.mat": "one_layer.safetensors",
    r"'system.users=\[2,4,8\]'": "system.users=[2,3]",
    r" --(compile|against \S+)": "",
}
FEWER = {
    "load": "system.users=2,3",
    "thresholds": "system.thresholds=0,1",
}
# For each program: further arguments, and constants or functions that are replaced while it runs.
PROGRAMS = {
    "benchmarks.any_link": ("--links 1 --effort 0.05", {}),
    "benchmarks.few_pilots": ("--slots 1", {"LINKS": {}}),
    "benchmarks.hard_links": ("--frames 1", {"LINKS": {}}),
    "benchmarks.launches": ("", {"DETECTORS": ("ep",)}),
    "benchmarks.limits": ("", {"bandwidth": lambda size: 1e9, "least_seconds": lambda f: once(f)}),
    "benchmarks.recordings": ("--slots 1 --searched 1", {"OFFSETS": (0.1,), "SNRS": (0,)}),
    "benchmarks.scaling": (
        "",
        {
            "USUAL": (32, 2, 64),
            "AWKWARD": [],
            "LARGE": [(64, 4, 64)],
            "subprocess": mock.Mock(**{"run.return_value.stdout": "0"}),
        },
    ),
    "benchmarks.speed": ("--rounds 1 --threads 1 small", {}),
    "examples.fixed_point": ("", {"WORDS": (4,), "STEPS": 2, "FRAMES": 2}),
    "examples.real_signals": ("", {}),
    "examples.pusch": ("--slots 2 --snr-db 12", {}),
    "examples.sionna_link": ("", {}),
    "tests.evaluation.calibration": ("2", {}),
}
# Commands that set up, or that start other processes.
ELSEWHERE = ("make", "python3", "pip", "tensorboard", "torchrun", "python -m pytest")
PARTS = re.compile(
    r"```(?P<language>\w*)\n(?P<block>(?s:.*?))```"
    r"|^ {4}(?P<indented>(?:python|omod-).*)"
    r"|`(?P<inline>python -m [^`]+)`"
    r"|`(?P<overrides>(?:-m |--config-dir \S+ )?'?\+?[a-z][\w./]*=[^`]+)`"
    r"|`[^`]*`",
    re.MULTILINE,
)
OF_TRAINING = r"\b(trainer|model|init_from|variant|sweep|seed)\b|hydra\.sweep|learned_level"
IN_PYTHON = r"omod|True|False|None|\"|^(adc_bits|axes|thresholds)="
# What the text around an override asks for, by the override's start.
BESIDE = {
    r"channel\.(axes|domain|power_control|gain)": "channel=file channel.path=users.npz",
    r"channel\.rows": "channel=file channel.path=FILE",
    r"csi\.error_known": "csi=noisy",
    r"'?csi\.pilot_": "csi=estimated csi.pilots=2 symbols_per_channel=12",
    r"csi\.prior": "csi=joint",
    r"code\.rounds": "code=ldpc",
    r"\+detector\.LABEL": "detectors=[LABEL]",
    r"detector\.ep|\+study=(few_pilots|moving|rounds)": "detectors=[ep] compare=[]",
    r"-m \+variant": "--config-dir mine +study=depth seed=0 max_frames=1 +plots.formats=[]",
    r"seed=|'hydra": "-m",
    r"\+sweep": "-m hydra.sweeper.n_trials=1",
    r"hydra\.sweeper": "-m +sweep=optuna hydra.sweeper.n_trials=1",
    r"trainer\.grow|trainer\.learn|\+study=learned_level": "model.layers=1",
}
# Placeholders, and sizes that are too large for the small link.
FILLED = {
    "path=FILE": "path=channels.npz",
    "checkpoint=FILE": "checkpoint=one_layer.safetensors",
    r"experiment=NAME": "experiment=16qam_64x4",
    r"study=NAME": "study=genie_gap",
    r"\[first,stop\]": "[0,2]",
    "data_tones=200": "data_tones=50",
    "seed=0,1,2,3,4": "seed=0,1",
    r"study=moving": r"\g<0> channel.speed=60",
    r"study=few_pilots": r"\g<0> csi=joint",
    r"\+study=learned_level": r"-m \g<0> +variant=learned max_frames=1"
    " plots.labels=null +plots.formats=[]",
    r"study=rounds": r"\g<0> code.rounds=2",
}
# These start other processes, and `tests/training` and `tests/cli` run them.
IN_PROCESSES = r"trainer=ddp|trainer\.devices|hydra/launcher"
DONE = []


def once(job, device=None):
    job()
    return 1e-3


def key(word):
    return word.split("=")[0].lstrip("+")


def command(line):
    written = shlex.split(line, comments=True)
    for pattern, short in SWAPS.items():
        line = re.sub(pattern, short, line)
    name, *words = shlex.split(re.sub(r"^python (\w+)\.py", r"omod-\1", line), comments=True)
    if name == "python":
        return program(*words[words[0] == "-m" :])
    kept = {key(word) for word in words if word not in written or re.search(r"=\d+,", word)}
    shrunk = "" if "+study=convergence" in words else SHRUNK.get(name, "")  # which has no link
    added = [word for word in shrunk.split() if key(word) not in kept]
    keys = {key(word) for word in added}
    sys.argv = [name, *(word for word in words if key(word) not in keys), *added]
    (entry,) = importlib.metadata.entry_points(group="console_scripts", name=name)
    entry.load()()


def program(name, *words):
    name = name.removesuffix(".py").replace("/", ".")
    assert name in PROGRAMS, f"Say in PROGRAMS how {name} is made small"
    arguments, replaced = PROGRAMS[name]
    sys.argv = [name, *words, *arguments.split()]
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        stack.enter_context(mock.patch("benchmarks.timing.seconds", once))
        module = importlib.import_module(name)
        for attribute, value in replaced.items():
            stack.enter_context(mock.patch.object(module, attribute, value))
        try:
            if hasattr(module, "main"):
                sys.exit(module.main())
            runpy.run_module(name, run_name="__main__")
        except SystemExit as end:
            assert not end.code, f"{name} ended with {end.code}"


def with_overrides(text):
    """The command for `text`, or None if that is Python's keywords."""
    root = re.search(r"(?<![-\w])[a-z_]+(?=[./=])", text)[0]
    known = {*keys("train"), *keys("evaluate"), *WHOLE_RUNS, "variant", "hydra"}
    if root not in known or text in DONE or re.search(f"{IN_PYTHON}|{IN_PROCESSES}", text):
        return None
    DONE.append(text)
    trains = re.search(OF_TRAINING, re.sub(r"channel\.model|checkpoint=.*", "", text))
    beside = next((words for start, words in BESIDE.items() if re.match(start, text)), "")
    line = f"{beside} {text}"
    for pattern, filled in FILLED.items():
        line = re.sub(pattern, filled, line)
    if not trains and not re.search("detectors=|study=", line):
        line += " detectors=[ep]"
    if trains and not re.search("layers=|study=", line):
        line += " model.layers=2"
    return f"omod-{'train' if trains else 'evaluate'} {line} output_dir=outputs/{len(DONE)}"


def follow(page):
    names = {"__name__": "__main__"}
    text = Path(page).read_text(encoding="utf-8")
    for path, config in re.findall(r"(?s)Put this in `(\S+)`.*?```yaml\n(.*?)```", text):
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_text(config, encoding="utf-8")
    for part in PARTS.finditer(text):
        if part["language"] == "python":
            exec(part["block"], names)
        lines = part["block"] if part["language"] == "sh" else part["indented"] or part["inline"]
        lines = with_overrides(part["overrides"]) if part["overrides"] else lines
        for line in (lines or "").splitlines():
            if not line.startswith(ELSEWHERE):
                print("$", line, flush=True)
                command(line)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sys.path.insert(0, "")  # as under `python -m`
    omod.save(
        omod.OBMNet(16, layers=1, second_stage=False), "one_layer.safetensors", overwrite=True
    )
    taps = omod.System(32, 2, 64, 16).channel(4, 32, 2, 64, torch.Generator()).numpy()
    np.savez("channels.npz", taps=taps)
    np.savez("users.npz", users=np.pad(taps[:, :, 0], [(0, 0), (0, 0), (0, 48)]))
    Path("my_module.py").write_text(
        "def my_loss(result, _):\n    return result.estimate.abs().sum()"
    )
    for page in sys.argv[1:]:
        start = time.process_time()
        follow(page)
        print(f"followed {page} in {time.process_time() - start:.1f} s of CPU")
