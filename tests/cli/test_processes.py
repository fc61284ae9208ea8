"""Launchers, DDP and sharded evaluation, each with real processes."""

import pytest
import torch
from helpers import ROOT, SHORT, SMALL, counts, evaluate, python, train
from torch import nn

import omod_torch as omod

pytestmark = pytest.mark.usefixtures("quiet")
TORCHRUN = [
    "-m",
    "torch.distributed.run",
    "--nproc-per-node=2",
    "--rdzv-backend=c10d",
    "--rdzv-endpoint=127.0.0.1:0",
    "--local-addr=127.0.0.1",
]


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_launchers_train_the_same_models(launcher, tmp_path):
    jobs = ["hydra.launcher.n_jobs=2", "trainer.workers=1"] if launcher == "joblib" else []
    python(
        "train.py",
        "-m",
        f"hydra/launcher={launcher}",
        *jobs,
        *SHORT,
        "seed=0,1",
        f"output_dir={tmp_path / 'sweep'}",
    )
    expected = omod.load(train(tmp_path / "alone", "seed=1")).log_eta
    assert [torch.equal(omod.load(tmp_path / "sweep" / job).log_eta, expected) for job in "01"] == [
        False,
        True,
    ]


class Spy(nn.Module):
    """Writes down each training batch and the weight that meets it."""

    def __init__(self, qam, log):
        super().__init__()
        self.gain, self.log = nn.Parameter(torch.ones(())), log

    def forward(self, q, h, noise_var):
        if self.training:
            with open(self.log, "a") as file:
                print(
                    torch.distributed.get_rank(), h.abs().sum().item(), self.gain.item(), file=file
                )
        return omod.Detection.from_estimate(
            self.gain * omod.detector("zf", 16)(q, h, noise_var).estimate, 16
        )


def test_ddp_ranks_share_weights_and_never_frames(tmp_path):
    log, options = tmp_path / "log", [o for o in SHORT if "layers" not in o]
    model = ["model=custom", "model._target_=test_processes.Spy", f"+model.log={log}"]
    python(
        "train.py",
        *options,
        *model,
        "trainer=ddp",
        "trainer.workers=1",
        f"output_dir={tmp_path / 'run'}",
        PYTHONPATH=f"{ROOT / 'tests'}:{ROOT / 'tests' / 'cli'}",
        SLURM_NTASKS="1",  # a job of one task still starts both ranks
        SLURM_JOB_NAME="job",
    )
    lines = [line.split() for line in log.read_text().splitlines()]
    assert len({frames for _, frames, _ in lines}) == len(lines) == 12
    first, second = ([gain for rank, _, gain in lines if rank == which] for which in "01")
    assert first == second and len(set(first)) == 6
    assert omod.load(tmp_path / "run", cls=Spy).gain > 1


def test_ddp_under_torchrun_trains_a_built_in_model(tmp_path):
    python(*TORCHRUN, "train.py", *SHORT, "trainer=ddp", "model=deep_amp", f"output_dir={tmp_path}")
    assert omod.load(tmp_path).slope.any()


def test_sharded_evaluation_gives_the_same_counts(tmp_path):
    options = [
        "detectors=[zf,box_aiem,ep]",
        "snr_db=[-5,0,15]",
        "batch_size=2",
        "max_frames=13",
        "target_errors=30",
        "min_frames=1",
        "stop_each=true",
    ]
    evaluate(tmp_path / "one", *options)
    python(*TORCHRUN, "evaluate.py", *SMALL, *options, f"output_dir={tmp_path / 'two'}")
    assert counts(tmp_path / "one") == counts(tmp_path / "two")
    assert len({row[2] for row in counts(tmp_path / "two")}) > 2
