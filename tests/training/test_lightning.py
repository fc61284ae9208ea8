"""Lightning's own callbacks, and runs that stop and go on."""

import json
import math
import signal
import warnings

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch import callbacks as stock
from lightning.pytorch.loggers import CSVLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import omod_torch as omod
from omod_torch.training.starting import take_weights

pytestmark = pytest.mark.usefixtures("quiet")
SYSTEM = omod.System(32, 2, 32, 16)
QUICK = {"max_steps": 6, "validate_every": 3, "batch_size": 2, "validation_frames": 1}
QUIET = {"check_frames": 0, "progress": False, "pictures": False}
MONITOR = "validation/log_ber"


class Tiny(nn.Module):
    """Matched filtering with a learned, noisy correction: a step takes a millisecond."""

    def __init__(self, qam=16):
        super().__init__()
        self.qam, self.backbone, self.head = qam, nn.Linear(2, 2), nn.Linear(2, 2)
        for layer in (self.backbone, self.head):
            layer.weight.data, layer.bias.data = torch.eye(2) + 0.01, torch.zeros(2)

    def forward(self, q, h, noise_var):
        x = torch.view_as_real((h.conj() * torch.fft.fft(q, norm="ortho")[:, :, None]).mean(1))
        x = self.head(nn.functional.dropout(self.backbone(x), 0.1, self.training))
        return omod.Detection.from_estimate(torch.view_as_complex(x), self.qam)


def fit(*callbacks, model=None, **options):
    return omod.train(model or Tiny(), SYSTEM, callbacks=callbacks, **QUICK | QUIET | options)


def weights(model):
    return nn.utils.parameters_to_vector(model.parameters()).detach()


class Watch(Callback):
    """Notes what it sees, and may interrupt or stop the run after so many batches of this call."""

    def __init__(self, interrupt=None, stop=None):
        self.interrupt, self.stop = interrupt, stop
        self.batches, self.scores, self.weights = [], {}, []

    def on_train_batch_end(self, trainer, module, outputs, batch, *_):
        self.max_steps = trainer.max_steps
        self.batches.append(float(batch.h.abs().sum()))
        self.weights.append(weights(module))
        if len(self.batches) == self.interrupt:
            raise KeyboardInterrupt
        trainer.should_stop |= len(self.batches) == self.stop

    def on_validation_end(self, trainer, module):
        self.scores[trainer.global_step] = float(trainer.callback_metrics[MONITOR])


def test_accumulation_takes_new_frames_and_validates_by_the_step():
    fit(stock.GradientAccumulationScheduler({0: 3, 1: 2}), watch := Watch(), max_steps=7)
    assert len(set(watch.batches)) == len(watch.batches) == 9 + 6 + 2
    assert list(watch.scores) == [3, 6, 7]


CASES = {
    "plain": list,
    "accumulating": lambda: [stock.GradientAccumulationScheduler({0: 2, 1: 3})],
    "averaging": lambda: [stock.EMAWeightAveraging(decay=0.6)],
    "stopping early": lambda: [stock.EarlyStopping(MONITOR, min_delta=100, patience=2)],
}


@pytest.mark.parametrize("case", CASES)
def test_a_run_that_is_stopped_again_and_again_gives_the_same_model(case, tmp_path):
    whole = fit(*CASES[case](), seen := Watch(), max_steps=11)
    batches, options = [], {"max_steps": 11, "output_dir": tmp_path}
    for stop in (1, 2, 3, None):
        model = fit(*CASES[case](), watch := Watch(stop=stop), **options)
        batches += watch.batches
        assert model.provenance["finished"] == (stop is None)
        assert (tmp_path / "unfinished.txt").exists() == (stop is not None)
        if stop == 2:
            with pytest.raises(KeyboardInterrupt):
                fit(*CASES[case](), Watch(interrupt=1), **options)
    assert watch.max_steps == 11
    assert batches == seen.batches and torch.equal(watch.weights[-1], seen.weights[-1])
    assert torch.equal(weights(model), weights(whole))
    (tmp_path / "model.safetensors").unlink()
    assert torch.equal(weights(fit(*CASES[case](), Watch(interrupt=1), **options)), weights(whole))


def test_a_timer_limits_each_call_and_is_no_part_of_the_run(tmp_path, capsys):
    for step in (1, 2):
        assert fit(stock.Timer({"seconds": 1e-6}), output_dir=tmp_path).provenance["step"] == step
        assert f"stopped at step {step} of 6. Run the same again" in capsys.readouterr().out
    assert torch.equal(weights(fit(output_dir=tmp_path)), weights(fit()))


def test_averaged_weights_are_validated_and_returned():
    network = omod.DIEM(16, layers=2)
    model = fit(stock.WeightAveraging(), watch := Watch(), model=network, validate_every=6)
    assert torch.allclose(weights(model), torch.stack(watch.weights).mean(0), atol=1e-6)
    fit(again := Watch(), model=model, max_steps=1, learning_rate=1e-30)
    assert again.scores[1] == watch.scores[6]


def test_stochastic_weight_averaging_gives_the_result_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr("omod_torch.training.selection._ASTRAY", torch.inf)  # it would go back

    def run(watch, **options):
        averaging = stock.StochasticWeightAveraging(0.01, swa_epoch_start=0.5)
        with warnings.catch_warnings(action="ignore"):  # that it replaces our schedule
            return weights(fit(averaging, watch, max_steps=12, **options))

    whole = run(watch := Watch())
    assert torch.allclose(whole, torch.stack(watch.weights[2:9:3]).mean(0), atol=1e-6)
    with pytest.raises(KeyboardInterrupt):
        run(Watch(interrupt=8), output_dir=tmp_path)
    assert torch.equal(run(Watch(), output_dir=tmp_path), whole)


def test_callbacks_that_watch_leave_the_model_as_it_is(tmp_path, capsys):
    best = stock.ModelCheckpoint(tmp_path / "best", monitor=MONITOR, save_top_k=2)
    watchers = [
        stock.LearningRateMonitor(),
        stock.DeviceStatsMonitor(cpu_stats=True),
        stock.ThroughputMonitor(lambda batch: len(batch.h) if hasattr(batch, "h") else 1),
        stock.SpikeDetection(),
        stock.ModelSummary(),
        stock.TQDMProgressBar(),
        stock.OnExceptionCheckpoint(tmp_path),
        stock.LambdaCallback(on_validation_end=lambda *_: print("validated")),
    ]
    model = fit(best, *watchers, logger=CSVLogger(tmp_path))
    assert torch.equal(weights(model), weights(fit()))
    assert capsys.readouterr().out.count("validated") == len(best.best_k_models) == 2
    assert omod.load(best.best_model_path, cls=Tiny).qam == 16
    logged = next(tmp_path.glob("**/metrics.csv")).read_text()
    assert all(name in logged for name in ("lr-Adam", "cpu_percent", "train/samples", MONITOR))


def test_pruning_and_finetuning_change_what_is_learned(tmp_path):
    class Thaw(stock.BaseFinetuning):
        def freeze_before_training(self, module):
            self.freeze(module.model.backbone)

        def finetune_function(self, module, epoch, optimizer):
            if epoch == 1:
                self.make_trainable(module.model.backbone)

    fit(Thaw(), watch := Watch())
    moved = [not torch.equal(x[:6], weights(Tiny())[:6]) for x in watch.weights]
    assert moved == [False] * 3 + [True] * 3
    pruning = stock.ModelPruning(
        "l1_unstructured", amount=0.25, use_lottery_ticket_hypothesis=False
    )
    model = fit(pruning, output_dir=tmp_path)
    assert (weights(model) == 0).sum() >= 3
    assert torch.equal(omod.load(tmp_path, cls=Tiny).head.weight, model.head.weight)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"callbacks": [stock.BatchSizeFinder()]}, "optuna"),
        ({"callbacks": [stock.LearningRateFinder()]}, "optuna"),
        ({"callbacks": [stock.EarlyStopping("val_loss")]}, MONITOR),
        ({"callbacks": [stock.ModelCheckpoint("x", monitor="val_loss")]}, MONITOR),
        ({"callbacks": [stock.BackboneFinetuning()]}, "freeze"),
        ({"callbacks": [stock.Timer]}, "callbacks"),
        ({"loss": nn.MSELoss()}, "loss"),
        ({"loss": nn.functional.mse_loss}, "loss"),
        ({"loss": lambda result: 0}, "loss"),
        ({"optimizer": torch.optim.Adam(Tiny().parameters())}, "optimizer"),
        ({"optimizer": lambda: 0}, "optimizer"),
        ({"logger": "tensorboard"}, "logger"),
        ({"init_from": Tiny().state_dict()}, "init_from"),
        ({"overwrite": "false"}, "overwrite"),
        ({"pictures": "no"}, "pictures"),
        ({"output_dir": 3}, "output_dir"),
        ({"output_dir": __file__}, "output_dir"),
        ({"config": "a.yaml"}, "config"),
        ({"freeze": "*"}, "freeze"),
        ({"validation_frames": 10**10}, "validation_frames"),
        ({"check_frames": 10**12}, "check_frames"),
        ({"workers": 10**6}, "workers"),
        ({"devices": 10**6}, "devices"),
        ({"batch_size": 10**10}, "batch_size"),
    ],
)
def test_a_wrong_argument_is_refused_by_name(options, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((TypeError, ValueError, MemoryError, FileExistsError), match=cause):
        omod.train(Tiny(), SYSTEM, **QUICK | QUIET | options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"optimizer": lambda p: torch.optim.SGD(p, 0.1), "learning_rate": 0.5}, "learning_rate"),
        ({"loss": lambda result, _: result.estimate.abs().mean(), "llr_weight": 2}, "llr_weight"),
        ({"subcarriers": 8}, "subcarriers"),
        ({"logger": True}, "logger"),
        ({"callbacks": [stock.ModelCheckpoint()]}, "dirpath"),
    ],
)
def test_a_setting_without_effect_is_warned_of(options, cause):
    with pytest.warns(UserWarning, match=cause):
        omod.train(Tiny(), SYSTEM, **QUICK | QUIET | options | {"max_steps": 1})


def test_a_freeze_ends_with_its_call():
    model = fit(freeze="backbone")
    assert torch.equal(model.backbone.weight, Tiny().backbone.weight)
    with pytest.raises(KeyboardInterrupt):
        fit(Watch(interrupt=1), model=model, freeze="backbone")
    assert not torch.equal(fit(model=model).backbone.weight, Tiny().backbone.weight)


def test_training_starts_from_a_model_with_other_ablations():
    def started(source, **ablation):
        model = omod.DIEM(16, layers=3, **ablation)
        take_weights(model, source)
        return model.table()["eta"].detach()

    whole, tied = omod.DIEM(16, layers=3), omod.DIEM(16, layers=2, tied=True, fixed={"beta": 0})
    whole.log_eta.data, tied.log_eta.data = torch.tensor([0.0, 1, 3]), torch.tensor([2.0])
    assert torch.equal(started(whole, fixed={"beta": 0}), whole.table()["eta"])
    assert torch.allclose(started(whole, tied=True), torch.tensor(math.e))
    assert torch.allclose(started(tied)[:2], torch.tensor(math.e**2))


def test_tensorboard_has_each_step_once_after_an_interruption(tmp_path):
    options = {"max_steps": 40, "validate_every": 20, "output_dir": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        fit(Watch(interrupt=35), **options)
    fit(Watch(), **options)
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    for tag in ("loss", "learning_rate", "gradient_norm"):
        assert [x.step for x in events.Scalars(tag)] == [10, 20, 30, 40]
    assert [x.step for x in events.Scalars(MONITOR)] == [20, 40]
    rate = 0.015 * (1 + math.cos(math.pi * 19 / 40)) / 2
    assert events.Scalars("learning_rate")[1].value == pytest.approx(rate)
    assert list(events.PluginTagToContent("hparams")) == ["_hparams_/session_start_info"]
    calls = json.loads((tmp_path / "record.json").read_text())["calls"]
    assert [call["versions"]["torch"] for call in calls] == [torch.__version__] * 2


def test_a_model_is_kept_until_its_replacement_exists(tmp_path, capsys):
    fit(output_dir=tmp_path)
    old = {name: (tmp_path / name).read_bytes() for name in ("model.safetensors", "config.yaml")}
    further = {"init_from": tmp_path, "seed": 1}
    expected = weights(fit(**further))
    with pytest.raises(KeyboardInterrupt):
        fit(Watch(interrupt=4), **further, output_dir=tmp_path, overwrite=True)
    assert f"output_dir={tmp_path} and without overwrite" in capsys.readouterr().err
    assert all((tmp_path / name).read_bytes() == data for name, data in old.items())
    fit(watch := Watch(), **further, output_dir=tmp_path)
    assert len(watch.batches) == 3 and not (tmp_path / "replacement").exists()
    assert torch.equal(weights(omod.load(tmp_path, cls=Tiny)), expected)
    assert "seed: 1" in (tmp_path / "config.yaml").read_text()


def test_a_preempted_job_leaves_the_signals_to_its_launcher_and_goes_on(tmp_path, monkeypatch):
    class Preempt(Watch):
        at = None

        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == 1:
                signal.raise_signal(signal.SIGTERM)
            if trainer.global_step == self.at:
                raise SystemExit(144)  # as submitit does at its own signal

    monkeypatch.setenv("SUBMITIT_EXECUTOR", "local")
    monkeypatch.setenv("SUBMITIT_LOCAL_JOB_ID", "7")
    usual = signal.signal(signal.SIGTERM, lambda *_: None)
    try:
        with pytest.raises(SystemExit, match="144"):
            (first := Preempt()).at = 4
            fit(first, output_dir=tmp_path, overwrite=True)
    finally:
        signal.signal(signal.SIGTERM, usual)
    fit(watch := Preempt(), output_dir=tmp_path, overwrite=True)
    assert len(watch.batches) == 3


def test_training_on_the_cpu_leaves_the_cuda_generator_alone(monkeypatch):
    for name in ("manual_seed", "manual_seed_all"):
        monkeypatch.setattr(torch.cuda, name, lambda seed: pytest.fail("seeded CUDA"))
    model, state = Tiny(), torch.get_rng_state()
    fit(model=model, max_steps=1)
    assert torch.equal(torch.get_rng_state(), state)
