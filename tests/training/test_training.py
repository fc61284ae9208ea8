import shutil
import signal

import numpy as np
import pytest
import torch
from helpers import DATA, SHORT, draw, evaluate, seeded, start, train, wait_for
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import omod_torch as omod
from omod_torch.io import models
from omod_torch.simulation.scenario import Scenario
from omod_torch.simulation.tally import Tally
from omod_torch.training import detector, selection
from omod_torch.training.detector import training_loss
from omod_torch.training.settings import Settings, sized

pytestmark = pytest.mark.usefixtures("quiet")
OWN = "examples.own_detector.SoftZeroForcing"


def same(a, b):
    a, b = (models.read(x).weights for x in (a, b))
    return all(torch.equal(a[key], b[key]) for key in a)


@pytest.mark.parametrize("model", ["diem", "deep_amp"])
def test_training_lowers_the_error_and_logs(model, tmp_path):
    path = train(tmp_path, f"model={model}", "trainer.max_steps=60", "trainer.validate_every=30")
    trained, scenario = omod.load(path), Scenario(omod.System(32, 2, 32, 16))
    fresh, trial = type(trained)(16, layers=3), scenario.draw(300, (-12, 17), seeded())
    fresh.envelope = trained.envelope
    results = (scenario.detect(m, trial) for m in (fresh, trained))
    before, after = (training_loss(scenario, trial, r, "log_mse", 1.0) for r in results)
    assert after < before
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    tags = events.Tags()["scalars"]
    assert {
        "loss",
        "validation_ber/-12dB",
        "validation_ber/27dB",
        f"{next(iter(trained.table()))}/layer_03",
    } <= set(tags)
    assert events.PluginTagToContent("hparams")
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 60
    assert omod.load(tmp_path / "last.ckpt", device="cpu").envelope == trained.envelope


def test_the_seed_decides_the_model_and_workers_do_not(tmp_path):
    first = train(tmp_path / "a", "seed=0")
    assert first.read_bytes() == train(tmp_path / "b", "seed=0").read_bytes()
    assert same(first, train(tmp_path / "c", "seed=0", "trainer.workers=2"))
    assert not same(first, train(tmp_path / "d", "seed=1"))


@pytest.mark.parametrize(
    "overrides",
    [
        ["trainer=paper"],
        ["csi=estimated", "system.data_tones=24", "symbols_per_channel=2", "model=deep_amp"],
        ["csi=least_squares", "channel=rayleigh", "system.user_powers_db=6", "system.adc_bits=2"],
    ],
)
def test_link_options_train_and_evaluate(overrides, tmp_path):
    path = train(tmp_path / "train", *overrides)
    link = [o for o in overrides if not o.startswith(("trainer", "model"))]
    name = omod.load(path).name
    rows = evaluate(
        tmp_path / "evaluate",
        *link,
        f"detectors=[{name},ep,genie]",
        f"checkpoint={path}",
        "snr_db=[15]",
        "max_frames=4",
    )
    assert (
        rows["ep", 15]["ber"] < 0.05
        and rows[name, 15]["ber"] < 0.25
        and rows[name, 15]["iterations"] == 3
    )


def test_channels_from_a_file(tmp_path):
    h = draw(6).h
    np.savez(tmp_path / "set.npz", h=h.numpy())
    drawn = draw(8, channel=omod.load_channels(tmp_path / "set.npz", rows=(2, 4))).h
    assert set((drawn[:, None] - h).abs().amax((2, 3, 4)).argmin(1).tolist()) == {2, 3}
    link = ("channel=file", f"channel.path={tmp_path / 'set.npz'}")
    assert train(tmp_path / "train", *link, "channel.rows=[0,4]").exists()
    rows = evaluate(
        tmp_path / "evaluate",
        *link,
        "channel.rows=[4,6]",
        "detectors=[ep]",
        "snr_db=[10]",
        "max_frames=4",
    )
    assert rows["ep", 10]["ber"] < 0.01
    with pytest.raises(ValueError, match="has 32 antennas and 2 users"):
        evaluate(tmp_path / "wrong", *link, "system.users=3")


def test_selection_sees_a_lost_frame_that_the_mean_hides():
    def score(errors, lost):
        return selection.selection_score(
            [
                [Tally(frames=64, bits=10**6, bit_errors=errors)] * 5
                + [Tally(frames=64, bits=10**6, lost_frames=lost)]
            ]
        )

    limit = score(103, 0)[1]
    assert not selection.is_better(score(100, 1), score(102, 0), limit)
    assert selection.is_better(score(100, 1), score(200, 0), limit)
    assert not selection.is_better(score(200, 0), score(100, 0), limit)


def test_the_best_model_is_exported_not_the_last(tmp_path, monkeypatch):
    scores = iter([(0, -5.0), (1, -5.01)])
    monkeypatch.setattr(detector, "selection_score", lambda tallies: next(scores))
    path, best = train(tmp_path), torch.load(tmp_path / "last.ckpt")["omod_torch"]["best"]
    assert best["step"] == 3 and torch.equal(omod.load(path).alpha, best["weights"]["alpha"])
    assert not torch.equal(omod.load(path).alpha, omod.load(tmp_path / "last.ckpt").alpha)


def test_a_non_finite_loss_reaches_no_model(tmp_path):
    with pytest.raises(FloatingPointError, match="NaN or Inf"):
        train(tmp_path, "trainer.learning_rate=1e30")
    assert not (tmp_path / "model.safetensors").exists()


def test_another_runs_results_are_kept(tmp_path):
    before = train(tmp_path).read_bytes()
    with pytest.raises(FileExistsError, match="differs in seed"):
        train(tmp_path, "seed=1")
    with pytest.raises(FileExistsError, match="belongs to a training run"):
        evaluate(tmp_path, "overwrite=true")
    assert train(tmp_path).read_bytes() == before
    assert train(tmp_path, "seed=1", "overwrite=true").read_bytes() != before


def test_a_killed_run_resumes_to_the_same_model(tmp_path, capsys):
    options = ["trainer.max_steps=60", "trainer.validate_every=10"]
    train(tmp_path / "whole", *options)
    command = ["train.py", *SHORT, *options, f"output_dir={tmp_path / 'cut'}"]
    process = start(*command)
    wait_for(tmp_path / "cut" / "last.ckpt", process)
    process.send_signal(signal.SIGKILL)
    process.communicate()
    assert not (tmp_path / "cut" / "model.safetensors").exists()
    train(tmp_path / "cut", *options)
    assert "Resuming" in capsys.readouterr().out
    assert same(tmp_path / "whole", tmp_path / "cut") and same(
        tmp_path / "whole/last.ckpt", tmp_path / "cut/last.ckpt"
    )


def test_a_run_killed_after_its_last_checkpoint_only_exports(tmp_path):
    path = train(tmp_path)
    before = path.read_bytes()
    path.unlink()
    assert train(tmp_path).read_bytes() == before


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_stored_checkpoint_resumes(version, tmp_path):
    shutil.copytree(DATA / version / "training", tmp_path, dirs_exist_ok=True)
    assert torch.load(tmp_path / "last.ckpt")["global_step"] == 3
    resumed, whole = omod.load(train(tmp_path)), omod.load(DATA / version / "diem.safetensors")
    assert torch.allclose(resumed.log_eta, whole.log_eta, atol=5e-3)


def test_a_stored_checkpoint_resumes_within_its_epoch(tmp_path):
    shutil.copytree(DATA / "v3/training", tmp_path / "cut")
    assert torch.load(tmp_path / "cut/last.ckpt")["global_step"] == 1
    resumed, whole = (omod.load(train(tmp_path / name)) for name in ("cut", "whole"))
    assert torch.allclose(resumed.log_eta, whole.log_eta, atol=5e-3)


def test_a_detector_of_ones_own(tmp_path):
    from helpers import SMALL, compose

    from examples.own_detector import SoftZeroForcing
    from omod_torch.cli.train import train

    overrides = [
        "model=custom",
        f"model._target_={OWN}",
        "+model.hidden=5",
        "trainer.max_steps=40",
        "trainer.validation_frames=2",
    ]
    path = train(compose("train", *SMALL, *overrides, f"output_dir={tmp_path / 'train'}"))
    options = ("detectors=[zf,mine]", f"checkpoint={path}", "snr_db=[5]", "max_frames=20")
    rows = evaluate(tmp_path / "evaluate", *options, f"+detector.mine._target_={OWN}")
    assert rows["mine", 5]["ber"] < 1.5 * rows["zf", 5]["ber"]
    assert omod.load(path, cls=SoftZeroForcing).refine[0].out_features == 5
    with pytest.raises(ValueError, match="cls=SoftZeroForcing"):
        omod.load(path)


@pytest.mark.parametrize(("tones", "sizes"), [(1, (256, 4096)), (32, (8, 128)), (256, (4, 64))])
def test_the_default_sizes_follow_the_frame(tones, sizes):
    link = Scenario(omod.System(18, 4, tones, 4, channel=omod.Rayleigh(1)))
    found = sized(Settings(), omod.DIEM(4), link, {})
    assert (found.batch_size, found.validation_frames) == sizes
    assert sized(Settings(batch_size=3), omod.DIEM(4), link, {}).batch_size == 3
    assert sized(Settings(), omod.DIEM(4), link, {"batch_size": 4}).batch_size == 4


def test_many_users_on_one_tone_take_fewer_frames_and_a_model_may_name_its_loss():
    model, link = omod.DIEM(4), Scenario(omod.System(128, 32, 1, 4, channel=omod.Rayleigh(1)))
    assert sized(Settings(), model, link, {}).loss == "log_mse"
    model.default_loss = "mse"
    found = sized(Settings(), model, link, {})
    assert (found.batch_size, found.validation_frames, found.loss) == (64, 1024, "mse")
