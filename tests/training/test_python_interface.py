"""omod.train, omod.save and omod.evaluate."""

import dataclasses
import functools
import inspect
import math

import lightning
import pytest
import torch
import yaml
from helpers import ROOT, draw, evaluate, run, train
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import CSVLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import omod_torch as omod
from omod_torch.evaluation.monte_carlo import Plan
from omod_torch.guards.environment import device_from
from omod_torch.training.settings import Settings

pytestmark = pytest.mark.usefixtures("quiet")
SYSTEM = omod.System(32, 2, 32, 16)
QUICK = {
    "max_steps": 6,
    "validate_every": 3,
    "validation_frames": 2,
    "progress": False,
    "pictures": False,
}


def fit(model=None, **options):
    return omod.train(model or omod.DIEM(16, layers=3), SYSTEM, **QUICK | options)


def same(a, b):
    return all(
        torch.equal(x, y)
        for x, y in zip(a.state_dict().values(), b.state_dict().values(), strict=True)
    )


def test_the_defaults_are_those_of_the_configs():
    def config(name):
        return yaml.safe_load((ROOT / "configs" / name).read_text())

    assert dataclasses.asdict(Settings()) == config("trainer/default.yaml")
    listed = config("common.yaml") | config("evaluate.yaml")
    listed["device"] = device_from(listed["device"])
    assert all(listed[key] == value for key, value in dataclasses.asdict(Plan()).items())
    assert (
        list(inspect.signature(omod.train).parameters["snr_range"].default) == listed["snr_range"]
    )


def test_python_and_the_commands_give_the_same_numbers_and_python_writes_nothing(
    tmp_path, monkeypatch
):
    (empty := tmp_path / "empty").mkdir()
    monkeypatch.chdir(empty)
    state, model, path = torch.get_rng_state(), fit(), None
    assert torch.equal(state, torch.get_rng_state()) and not model.training
    report = omod.evaluate(
        {"diem": model, "ep": omod.detector("ep", 16)},
        SYSTEM,
        snr_db=[0],
        max_frames=9,
        progress=False,
    )
    assert not list(empty.iterdir())
    assert same(model, omod.load(path := train(tmp_path / "train")))
    rows = evaluate(
        tmp_path / "out", "detectors=[diem,ep]", f"checkpoint={path}", "snr_db=[0]", "max_frames=9"
    )
    assert [r | {"ms_per_frame": 0} for r in report.rows] == [
        r | {"ms_per_frame": 0} for r in rows.values()
    ]


class Stop(lightning.Callback):
    def __init__(self, step):
        self.step, self.validated = step, []

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.step:
            raise KeyboardInterrupt

    def on_train_epoch_end(self, trainer, _):
        self.validated.append(trainer.global_step)


def test_a_resumed_run_is_the_run_that_was_stopped(tmp_path):
    whole, model = (
        fit(max_steps=14, callbacks=[Stop(None)], output_dir=tmp_path / "whole"),
        omod.DIEM(16, layers=3),
    )
    for step in (4, 10):
        with pytest.raises(KeyboardInterrupt):
            fit(model, max_steps=14, callbacks=[Stop(step)], output_dir=tmp_path / "cut")
    fit(max_steps=14, callbacks=[last := Stop(None)], output_dir=tmp_path / "cut")
    assert last.validated == [12, 14]
    assert (tmp_path / "cut/model.safetensors").read_bytes() == (
        tmp_path / "whole/model.safetensors"
    ).read_bytes()
    assert same(fit(max_steps=14, callbacks=[Stop(0)], output_dir=tmp_path / "cut"), whole)
    with pytest.raises(FileExistsError, match="model.weights"):
        fit(whole, max_steps=14, callbacks=[Stop(0)], output_dir=tmp_path / "cut")


def test_a_stray_checkpoint_under_slurm_is_ignored(tmp_path, monkeypatch):
    expected = fit()
    fit(seed=1, output_dir=tmp_path / "other")
    (tmp_path / "other/last.ckpt").rename(tmp_path / "hpc_ckpt_1.ckpt")
    monkeypatch.chdir(tmp_path)
    for name, value in {"SLURM_NTASKS": "1", "SLURM_JOB_NAME": "job"}.items():
        monkeypatch.setenv(name, value)
    assert same(fit(), expected) and same(fit(output_dir="."), expected)


def test_fine_tuning_with_frozen_scalars(monkeypatch):
    monkeypatch.setattr("omod_torch.training.module.is_better", lambda *_: True)
    for name, frozen, free in (("diem", "beta", "eta"), ("deep_amp", "step", "noise")):
        before = omod.load(f"{name}_16qam_128x10").table()
        for model in (
            fit(omod.load(f"{name}_16qam_128x10"), freeze=[frozen]),
            fit(
                type(omod.load(f"{name}_16qam_128x10"))(16),
                init_from=f"{name}_16qam_128x10",
                freeze=frozen,
            ),
        ):
            assert torch.equal(model.table()[frozen], before[frozen])
            assert not torch.equal(model.table()[free], before[free])
    with pytest.raises(ValueError, match="names no parameter.*gamma"):
        fit(freeze=["gama"])
    with pytest.raises(ValueError, match="holds a deep_amp"):
        fit(init_from="deep_amp_16qam_128x10")


def test_growing_layer_by_layer():
    depths, shallow = [], fit(omod.DIEM(16, layers=2))

    def loss(result, frames):
        depths.append(int(result.iterations[0]))
        return (result.estimate - frames.symbols).abs().square().mean()

    model = fit(omod.DIEM(16, layers=5), init_from=shallow, grow=2, loss=loss, freeze="gamma")
    assert depths == [3, 3, 4, 4, 5, 5] and model.provenance["step"] == 6
    assert (
        torch.equal(model.log_gamma[:2], shallow.log_gamma)
        and run(model, draw()).iterations[0] == 5
    )
    with pytest.raises(ValueError, match="last layer joins"):
        fit(grow=3)


def mean_error(result, frames):
    return (result.estimate - frames.symbols).abs().mean()


def test_own_loss_optimizer_callbacks_and_logger_from_python_and_from_hydra(tmp_path):
    stop = EarlyStopping("validation/log_ber", min_delta=100, patience=1)
    optimizer = functools.partial(torch.optim.AdamW, weight_decay=0.5)
    model = fit(
        max_steps=30,
        loss=mean_error,
        optimizer=optimizer,
        callbacks=[stop],
        logger=CSVLogger(tmp_path / "a"),
    )
    assert (
        stop.stopped_epoch == 1
        and "validation/log_ber" in next(tmp_path.glob("a/**/metrics.csv")).read_text()
    )
    path = train(
        tmp_path / "run",
        "trainer.max_steps=30",
        "trainer.loss=test_python_interface.mean_error",
        "trainer.optimizer={_target_:torch.optim.AdamW,weight_decay:0.5}",
        "trainer.callbacks=[{_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:validation/log_ber,min_delta:100,patience:1}]",
        f"trainer.logger={{_target_:lightning.pytorch.loggers.CSVLogger,save_dir:{tmp_path}/b}}",
    )
    assert same(model, omod.load(path)) and list(tmp_path.glob("b/**/metrics.csv"))


def test_tensorboard_gets_pictures_and_no_nan(tmp_path):
    fit(pictures=True, output_dir=tmp_path)
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert set(events.Tags()["images"]) == {
        "ber",
        "constellation",
        "error_by_layer",
        "parameters_by_layer",
    }
    assert (
        [image.step for image in events.Images("ber")]
        == [3, 6]
        == [x.step for x in events.Scalars("validation/log_ber")]
    )
    assert all(
        math.isfinite(x.value) for tag in events.Tags()["scalars"] for x in events.Scalars(tag)
    )


class Plain(nn.Module):
    def __init__(self, qam, dtype="float32", loses=False):
        super().__init__()
        self.qam, self.dtype, self.loses, self.start = qam, dtype, loses, omod.detector("ep", qam)
        self.layers = nn.ModuleList([nn.BatchNorm1d(2).eval().requires_grad_(False)])
        self.gain = nn.Parameter(torch.ones((), dtype=getattr(torch, dtype)))
        self.register_buffer("mask", torch.tensor([0.0, -torch.inf]))

    def forward(self, q, h, noise_var):
        x = torch.view_as_real(self.start(q, h, noise_var).estimate)
        x = torch.view_as_complex(self.layers[0](x.reshape(-1, 2)).view_as(x))
        if self.loses:
            x = x * torch.where(h[:, :1, :1, 0].real > 5, -1, 1)
        return omod.Detection.from_estimate(
            x * self.gain.to(x.dtype) * self.mask.softmax(0)[0], self.qam
        )


@pytest.mark.parametrize("dtype", ["float32", "complex128", "bfloat16"])
def test_a_plain_module_keeps_its_frozen_parts_and_its_types(dtype, tmp_path):
    model = fit(Plain(16, dtype), output_dir=tmp_path / "run")
    loaded = omod.load(tmp_path / "run", cls=Plain)
    assert same(model, loaded) and loaded.gain.dtype == getattr(torch, dtype)
    assert (fit(loaded).layers[0].running_var == 1).all() and (loaded.layers[0].weight == 1).all()
    assert (
        omod.evaluate(loaded, SYSTEM, snr_db=15, max_frames=2, output_dir=tmp_path / "out").rows[0][
            "ber"
        ]
        == 0
    )


def test_the_last_check_finds_and_tells_rare_lost_frames(capsys):
    with pytest.warns(UserWarning, match="that 'ep' detects"):
        found = fit(Plain(16, loses=True), check_frames=300, progress=True).provenance[
            "lost_frames"
        ]
    assert (
        3 < found.lost < 30
        and found.also_by_ep == 0
        and f"lost {found.lost} of 150 groups of 2 frames" in capsys.readouterr().out
    )


@pytest.mark.parametrize(
    "forward",
    [
        lambda q, h: None,
        lambda q, h, noise_var: q,
        lambda q, h, noise_var: omod.Detection.from_estimate(q, 16),
        lambda q, h, noise_var: omod.Detection.from_estimate(h[:, 0], 4),
    ],
)
def test_a_detector_that_breaks_the_protocol_is_told_it(forward):
    model = nn.Linear(1, 1)
    model.forward = forward
    for call in (fit, lambda model: omod.evaluate(model, SYSTEM, progress=False)):
        with pytest.raises((TypeError, ValueError), match="A detector is a torch.nn.Module"):
            call(model)


def test_a_detector_for_another_link_is_refused():
    for system, cause in (
        (omod.System(32, 2, 32, 64), "is for 16-QAM"),
        (omod.System(32, 2, 32, 16, adc_bits=2), "adc_bits=2"),
        (omod.System(32, 2, 32, 16, data_tones=omod.centre_tones(20, 32)), "data_tones"),
    ):
        with pytest.raises(ValueError, match=cause):
            omod.evaluate({"ep": omod.detector("ep", 16)}, system)
