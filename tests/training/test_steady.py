"""Training that gets no worse: on hard links, on several links, and on recorded frames."""

import dataclasses
import functools

import numpy as np
import pytest
import torch
from helpers import draw, errors, run, train
from lightning.pytorch.callbacks import Callback
from torch.optim import lr_scheduler

import omod_torch as omod
from omod_torch.training import selection
from omod_torch.training.selection import is_better

pytestmark = pytest.mark.usefixtures("quiet")
SYSTEM = omod.System(32, 2, 32, 16)
QUICK = {"validation_frames": 4, "check_frames": 0, "progress": False, "pictures": False}


class Notes(Callback):
    def __init__(self):
        self.steps, self.validations = [], []

    def on_train_batch_end(self, trainer, *_):
        self.steps.append({k: float(v) for k, v in trainer.callback_metrics.items()})

    def on_validation_end(self, trainer, module):
        self.validations.append({k: float(v) for k, v in trainer.callback_metrics.items()})


def test_a_run_that_explodes_comes_back():
    system = omod.System(64, 4, 64, 16, channel=omod.Clustered(sector=20.0, gain=16.0))
    frames = system.sample(64, 5.0, torch.Generator().manual_seed(1))
    before = errors(run(omod.DIEM(16).eval(), frames), frames)
    options = QUICK | {"validation_frames": 16, "validate_every": 100}
    model = omod.train(omod.DIEM(16), system, snr_range=(0, 15), max_steps=300, **options)
    assert errors(run(model, frames), frames) < 0.8 * before


def test_the_smoothed_gradient_ignores_fine_structure():
    torch.manual_seed(0)
    x = torch.ones(3)

    def loss():
        return x.square().sum() + 1e-3 * (1e6 * x).sin().sum()

    mean = torch.stack([selection.smoothed_gradient([x], loss)[0] for _ in range(100)]).mean(0)
    assert torch.equal(x, torch.ones(3)) and (mean - 2).abs().max() < 0.4


def test_selection():
    held = selection.Course(lowest=-4.0)
    assert is_better((0, -3.98), (0, -4.0), held.limit)
    assert not is_better((0, -3.96), (0, -3.98), held.limit)  # allowances do not add up
    assert not is_better((5, -4.0), (0, -3.99), held.limit)
    assert not held.is_astray(-3.95) and held.is_astray(-3.8)


def test_fine_tuning_returns_no_worse_model():
    model = omod.load("diem_16qam_128x10_5layers")
    start = model.log_eta.clone()
    omod.train(model, omod.System(64, 5, 64, 16), max_steps=4, learning_rate=1.0, **QUICK)
    assert model.provenance["step"] == 0 and torch.equal(model.log_eta, start)


def test_several_links_take_turns_and_are_all_recorded(tmp_path):
    links, notes = [omod.System(32, users, 32, 16) for users in (1, 4)], Notes()
    model = omod.train(omod.DIEM(16, layers=2), links, max_steps=4, callbacks=[notes], **QUICK)
    assert {"validation/0_32x1x32/log_ber", "validation/1_32x4x32/log_ber"} < {
        *notes.validations[0]
    }
    omod.save(model, tmp_path / "both.safetensors")
    (copy := omod.DIEM(16, layers=2)).load_state_dict(model.state_dict())
    for found in (omod.load(tmp_path / "both.safetensors"), copy):
        assert found.envelope.load == (1 / 32, 4 / 32) and found.calibrated
    assert omod.load(train(tmp_path / "run", "system.users=[1,4]")).envelope == model.envelope


@pytest.mark.parametrize("known", [True, False])
def test_recorded_frames_keep_a_fifth_for_validation(known):
    sent, seen = draw(20), set()
    frames = omod.Frames(sent.q, sent.h, sent.noise_var, sent.symbols if known else None)

    def loss(result, batch):
        seen.update(int((sent.q == q).flatten(1).all(1).nonzero()) for q in batch.q)
        return (result.estimate - batch.symbols).abs().square().mean()

    omod.train(omod.DIEM(16, layers=2), frames, loss=loss, max_steps=30, **QUICK)
    assert seen == set(range(16))


@pytest.mark.parametrize("pilots", [0, 2])
def test_a_config_trains_on_a_file(pilots, tmp_path):
    sent = draw(5, size=(32, 2, 64), sample={"pilots": pilots, "symbols_per_channel": 3})
    names = ("q", "noise_var", *(("pilots", "pilot_q") if pilots else ("h", "symbols")))
    np.savez(tmp_path / "f.npz", **{name: getattr(sent, name).numpy() for name in names})
    assert omod.load(train(tmp_path / "run", f"data={tmp_path / 'f.npz'}")).envelope.load == 1 / 16


def test_any_scheduler_and_a_loss_with_terms(tmp_path):
    def loss(result, frames):
        fit = -omod.log_likelihood(result.estimate, frames.q, frames.h, frames.noise_var).mean()
        return {"fit": 1e-3 * fit, "error": (result.estimate - frames.symbols).abs().mean()}

    halving, notes = functools.partial(lr_scheduler.StepLR, step_size=1, gamma=0.5), Notes()
    options = QUICK | {"loss": loss, "max_steps": 3, "callbacks": [notes], "output_dir": tmp_path}
    omod.train(omod.DIEM(16, layers=2), SYSTEM, schedule=halving, **options)
    last = notes.steps[-1]
    assert last["learning_rate"] == pytest.approx(0.015 / 4)
    assert last["loss"] == pytest.approx(last["loss/fit"] + last["loss/error"])
    assert "gradient_norm/layer_02" in last and "validation/loss" in notes.validations[0]
    plateau = {"schedule": lr_scheduler.ReduceLROnPlateau, "max_steps": 4, "validate_every": 2}
    assert omod.train(omod.DIEM(16, layers=2), SYSTEM, **plateau, **QUICK).provenance["finished"]


def test_the_log_likelihood_has_the_score_as_its_gradient():
    f = draw(2, sample={"dtype": torch.complex128})
    s, sigma = (0.9 * f.symbols).requires_grad_(), (f.noise_var / 2).sqrt()
    omod.log_likelihood(s, f.q, f.h, f.noise_var).sum().backward()
    torch.testing.assert_close(
        s.grad * sigma[:, None, None], omod.score(s.detach(), f.q, f.h, sigma)
    )


@pytest.mark.parametrize("first", [4, 5])
def test_a_finished_run_goes_on_to_more_steps(first, tmp_path):
    for steps in (first, 9):
        options = QUICK | {"max_steps": steps, "validate_every": 2, "output_dir": tmp_path}
        omod.train(omod.DIEM(16, layers=2), SYSTEM, callbacks=[notes := Notes()], **options)
    assert [x["step"] for x in notes.steps] == list(range(first + 1, 10))
    assert not (tmp_path / "unfinished.txt").exists()


def test_a_callbacks_own_objects_come_back(tmp_path):
    class Keeper(Callback):
        held = None

        def on_train_batch_end(self, trainer, *_):
            self.held = self.held or {"since": Since(np.float32(trainer.global_step))}

        def state_dict(self):
            return self.held

        def load_state_dict(self, state):
            self.held = state

    for steps in (2, 4):
        options = QUICK | {"max_steps": steps, "validate_every": 2, "output_dir": tmp_path}
        omod.train(omod.DIEM(16, layers=2), SYSTEM, callbacks=[keeper := Keeper()], **options)
    assert keeper.held["since"].step == 1 and omod.load(tmp_path / "last.ckpt").layers == 2


@dataclasses.dataclass
class Since:
    step: np.float32


def test_a_step_beyond_one_leaves_every_site_a_variance():
    frames = draw(2000, 25.0, (24, 4, 1), channel=omod.Rayleigh(1))
    model = omod.DeepAMP(16, layers=10, fixed={"step": 1.25}).eval()
    assert run(model, frames).llr.isfinite().all()


def test_diems_llrs_hold_on_correlated_users():
    for channel, snr_db in ((omod.Clustered(), 15.0), (omod.Multipath(), 0.0)):
        frames = draw(24, snr_db, (128, 10, 64), seed=5, channel=channel)
        result = run(omod.load("diem_16qam_128x10"), frames)
        assert 0.5 < (-result.llr.abs()).sigmoid().sum() / errors(result, frames) < 1.3
