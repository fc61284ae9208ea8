"""Sweeps that grow, lose jobs and go on; studies; and stored configs. All run in this process."""

import csv
import json
import logging
import shutil
import sys

import hydra
import pytest
import yaml
from helpers import DATA, ROOT, counts

import omod_torch as omod
from omod_torch.cli import evaluate, gather, sweeps, train
from omod_torch.cli.config import resolve, scenario_from
from omod_torch.io.runs import manifest, record
from omod_torch.io.runs.folder import read_config

pytestmark = pytest.mark.usefixtures("quiet")
LINK = ["system.antennas=32", "system.users=2", "system.subcarriers=32", "progress=false"]
EVALUATE = [*LINK, "detectors=[zf]", "snr_db=[0]", "max_frames=2", "plots.formats=[]"]
TRAINER = ["max_steps=2", "validation_frames=1", "check_frames=0", "pictures=false", "logger=false"]
TRAIN = [*LINK, "model.layers=1", "snr_range=[0,4]", *(f"trainer.{word}" for word in TRAINER)]
QUICK = ["max_frames=2", "progress=false", "--formats="]
STUDY = """
system: {antennas: 32, users: 2, subcarriers: 32}
snr_range: [0, 4]
trainer: {max_steps: 2, validation_frames: 1, check_frames: 0, pictures: false, logger: false}
model: {layers: 2}
variants:
  whole: {label: Whole}
  cut: {label: without β, model.fixed: {beta: 0}, model.layers: 3}
detectors: [zf]
snr_db: [0]
max_frames: 4
compare: whole
progress: false
plots: {formats: []}
hydra: {mode: MULTIRUN, sweeper: {params: {seed: "0,1"}}}
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command in `tmp_path`, and returns what it said."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.root, "handlers", [])  # Hydra's would outlive the captured output
    for name in ("HYDRA_FULL_ERROR", "OMOD_FULL_ERROR"):
        monkeypatch.setenv(name, "0")

    def call(module, *words, status=0):
        monkeypatch.setattr(sys, "argv", ["omod", *words])
        code = 0
        try:
            module.main()
        except SystemExit as stop:
            code = stop.code
        said = "".join(capsys.readouterr())
        assert code == status and "Traceback" not in said, said
        return said

    return call


def compose(name, *overrides, **options):
    with hydra.initialize_config_dir(str(ROOT / "configs"), version_base="1.3"):
        return hydra.compose(name, list(overrides), **options)


def table(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


def links(sweep):
    systems = {p.parent.name: read_config(p.parent)["system"] for p in sweep.glob("?/config.yaml")}
    return {name: (system["qam"], system["adc_bits"]) for name, system in systems.items()}


def test_a_sweep_is_trained_gathered_bundled_and_evaluated(command, tmp_path):
    swept = ["model.layers=1,2", "snr_range=[-12,2],[0,17]"]
    command(train, "-m", *TRAIN, *swept, "output_dir=s")
    command(gather, "s", "--bundle", "b.safetensors", "max_frames=4", "progress=false")
    rows, out = table("s/gathered/sweep.csv"), tmp_path / "s/gathered"
    assert len(rows) == 5 * 6 and {row["model.layers"] for row in rows} == {"1", "2", ""}
    assert all((out / name).exists() for name in ("ber_vs_snr.png", "ber_vs_layers.png"))
    assert "Going on" in command(gather, "s", "--bundle", "b.safetensors", "--formats=")
    members = [(m.layers, m.envelope.snr_range) for m in omod.load("b.safetensors").models]
    assert members == [(2, (-12, 2)), (2, (0, 17))]

    words = ["detectors=[diem]", "checkpoint=b.safetensors", "snr_db=[-5,10]", "max_frames=4"]
    command(evaluate, *EVALUATE, *words, "output_dir=out")
    gathered = {(row["job"], float(row["snr_db"])): row["bit_errors"] for row in rows}
    errors = [row["bit_errors"] for row in table("out/results.csv")]
    assert errors == [gathered["2", -5], gathered["3", 10]]
    command(gather, "s", "--bundle", "b.safetensors", "--jobs", "0,1", status=1)
    assert omod.load("b.safetensors").models[0].layers == 2


def test_an_evaluation_sweep_is_gathered(command, tmp_path):
    command(evaluate, "+study=adc_bits", *EVALUATE, "output_dir=s")
    command(gather, "s")
    assert [row["system.adc_bits"] for row in table("s/gathered/sweep.csv")] == list("1234")
    assert (tmp_path / "s/gathered/ber_vs_adc_bits.png").exists()


def test_a_sweep_grows_and_its_jobs_keep_their_folders(command, tmp_path):
    words, sweep = [*EVALUATE, "-m", "system.qam=4,16", "output_dir=s"], tmp_path / "s"
    command(evaluate, *words, "system.adc_bits=2")
    (sweep / "manifest.json").unlink()  # as an earlier release left it
    command(evaluate, *words, "system.adc_bits=1,2")
    assert links(sweep) == {"0": (4, 2), "1": (16, 2), "2": (4, 1), "3": (16, 1)}
    command(evaluate, *words, "system.adc_bits=2", "max_frames=3", "overwrite=true")
    assert len(links(sweep)) == 4
    shutil.rmtree(sweep / "3")
    with pytest.warns(UserWarning, match="is of an earlier sweep, with another max_frames"):
        command(gather, "s", "--formats=")
    rows = table(sweep / "gathered/sweep.csv")
    assert [(row["job"], row["frames"]) for row in rows] == [("0", "3"), ("1", "3")]


def test_jobs_named_by_their_overrides_fail_alone_and_are_gathered(command, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    named = "hydra.sweep.subdir=by/qam_${system.qam}"
    said = command(evaluate, "-m", *EVALUATE, "system.qam=5,16", named, "output_dir=~/s", status=1)
    assert "1 job(s) failed" in said and not (tmp_path / "~").exists()
    with pytest.warns(UserWarning, match="system.qam=5"):
        command(gather, "~/s", "--formats=")
    assert [row["job"] for row in table(tmp_path / "s/gathered/sweep.csv")] == ["by/qam_16"]


def test_an_interrupted_sweep_says_how_it_goes_on(command, tmp_path, monkeypatch):
    from omod_torch.training import run

    words = ["-m", *TRAIN, "trainer=default,paper", "output_dir=s"]
    with monkeypatch.context() as patch:
        patch.setattr(run._Run, "_finish", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        assert f"output_dir={tmp_path / 's'} to resume" in command(train, *words, status=130)
    assert "has not finished" in command(gather, "s", status=1)
    command(train, *words)
    command(gather, "s", *QUICK)
    rows = table(tmp_path / "s/gathered/sweep.csv")
    assert [row["detector"] for row in rows] == ["trainer=default", "trainer=paper"]
    assert rows[1]["trainer.optimizer"] == "sgd"
    (tmp_path / "s").rename(tmp_path / "moved")
    assert "Going on from the counts" in command(gather, "moved")
    assert table(tmp_path / "moved/gathered/sweep.csv") == rows


def test_a_study_trains_evaluates_and_compares_and_goes_on(command, tmp_path):
    (tmp_path / "mine/study").mkdir(parents=True)
    (tmp_path / "mine/study/small.yaml").write_text(STUDY, encoding="utf-8")
    words, out = ["--config-dir", "mine", "+study=small", "output_dir=s"], tmp_path / "s/gathered"
    command(train, *words)
    rows = table(out / "sweep.csv")
    found = [(row["detector"], row["job"]) for row in rows]
    assert found == [("Whole", "0 2"), ("without β", "1 3"), ("zf", "")]
    assert read_config(tmp_path / "s/3")["model"]["layers"] == 3
    pairs = [(row["detector"], row["against"]) for row in table(out / "compare.csv")]
    assert pairs == [("without β", "Whole"), ("zf", "Whole")]
    assert {row["parameter"] for row in table(out / "parameters.csv")} >= {"alpha", "eta"}

    said = command(train, *words, "max_frames=6")
    assert said.count("already trained") == 4 and table(out / "sweep.csv")[0]["frames"] == "6"
    assert table(tmp_path / "s/gathered_1/sweep.csv") == rows
    with pytest.warns(UserWarning, match="compare names whole"):
        assert command(train, *words, "+variant=cut", "seed=1").count("already trained") == 1
    assert "Did you mean 'cut'" in command(train, *words, "+variant=cutt", status=1)
    assert "train.py" in command(evaluate, *words, status=1)


def test_a_stored_config_runs_again_where_its_files_have_moved(command, tmp_path, monkeypatch):
    (tmp_path / "a").mkdir()
    monkeypatch.chdir(tmp_path / "a")
    command(train, *TRAIN, "seed=3", "channel=rayleigh", "output_dir=model")
    command(evaluate, *EVALUATE, "detectors=[diem]", "checkpoint=model", "output_dir=curve")
    (call,) = json.loads((tmp_path / "a/curve/record.json").read_text())["calls"]
    assert "checkpoint=model" in call["command"] and call["versions"].keys() > {"torch", "numpy"}
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a").rename(tmp_path / "b")
    command(train, "b/model/config.yaml", f"output_dir={'./' * 150}again")
    first, second = (tmp_path / x / "model.safetensors" for x in ("b/model", "again"))
    assert first.read_bytes() == second.read_bytes()
    command(evaluate, "b/curve", "output_dir=curve")
    assert counts(tmp_path / "curve") == counts(tmp_path / "b/curve")
    with pytest.warns(UserWarning, match="not those of the stored config"):
        command(evaluate, "b/curve", f"checkpoint={DATA / 'v2/diem.safetensors'}", "output_dir=c")
    assert "train.py" in command(evaluate, "again", status=1)


def test_the_configs_of_earlier_releases_run_again(command, tmp_path):
    stored = DATA / "v1/evaluation"
    command(
        evaluate,
        str(stored),
        "detectors=[zf]",
        "~detector.ep",
        "plots.formats=[]",
        "output_dir=out",
    )
    assert counts(tmp_path / "out") == [row for row in counts(stored) if row[0] == "zf"]


@pytest.mark.filterwarnings("ignore:.*declarative_base")
def test_a_stored_optuna_study_goes_on_with_new_trials(command, tmp_path):
    import optuna

    sweeper = "hydra.sweeper={n_trials:2,storage:'sqlite:///study.db',study_name:rates}"
    for _ in range(2):
        command(train, "+sweep=optuna", *TRAIN, sweeper, "output_dir=s")
    trials = optuna.load_study("rates", "sqlite:///study.db").trials
    assert len({trial.params["trainer.learning_rate"] for trial in trials}) == 4
    assert all(-10 < trial.value < 0 for trial in trials)
    best = yaml.safe_load((tmp_path / "s/optimization_results.yaml").read_text())
    assert best["best_value"] == min(trial.value for trial in trials)
    assert list(manifest.read(tmp_path / "s")["jobs"]) == ["0", "1", "2", "3"]


@pytest.mark.parametrize("study", ["ablation", "competitors"])
def test_every_variant_of_a_shipped_study_is_a_model_of_its_own(study):
    config = compose("train", f"+study={study}", return_hydra_config=True)
    sweeps.sweep_over(config)
    models = []
    for name in sweeps.labels(config):
        job, _ = resolve(compose("train", f"+study={study}", f"+variant={name}"), "train")
        model = train._model(job, scenario_from(job))
        models.append(repr((type(model), model.structure())))
    assert len(set(models)) == len(models) > 3


def test_a_stored_sweep_grows(command, tmp_path):
    shutil.copytree(DATA / "v3/sweep", tmp_path / "s")
    command(evaluate, "-m", *EVALUATE, "system.qam=4,16", "output_dir=s")
    assert links(tmp_path / "s") == {"0": (16, 1), "1": (4, 1)}
    assert len(record.calls(tmp_path / "s/0")) == 2
