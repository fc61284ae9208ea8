"""Experiments and overrides, as people save and type them."""

import json
import sys

import pytest
from helpers import SHORT, SMALL, compose

from omod_torch.cli import config, evaluate, gather, train
from omod_torch.cli.values import quoted
from omod_torch.io.runs.folder import read_config

PLAIN = "defaults: [override /channel: rayleigh]\nsystem:\n  adc_bits: 2\n"
QUICK = [*SMALL, "detectors=[zf]", "max_frames=1", "plots.formats=[]"]


@pytest.fixture
def command(tmp_path, monkeypatch):
    def call(module, *words):
        monkeypatch.setattr(sys, "argv", ["omod", *words, f"output_dir={tmp_path / 'out'}"])
        module.main()
        return tmp_path / "out"

    return call


@pytest.fixture
def experiment(tmp_path, command):
    def read(data):
        (tmp_path / "experiment").mkdir(exist_ok=True)
        path = tmp_path / "experiment" / "mine.yaml"
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        words = ["--config-dir", str(tmp_path), "+experiment=mine", *QUICK]
        return read_config(command(evaluate, *words))

    return read


@pytest.mark.parametrize(
    "data",
    [PLAIN, f"# @package _global_\n{PLAIN}".replace("\n", "\r\n").encode("utf-8-sig")],
)
def test_one_experiment_saved_in_many_ways(data, experiment):
    found = experiment(data)
    assert found["system"]["adc_bits"] == 2 and found["channel"]["_target_"].endswith("Rayleigh")


def test_a_range_of_snrs_in_quotes(experiment):
    assert experiment("snr_db: '-10:5:5'")["snr_db"] == [-10, -5, 0, 5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name: no", "put it in quotes"),
        ("plots: {labels: {zf: 1e-3}}", "put it in quotes"),
        ("snr_db: -10:5:20", "as -36320"),
        ("snr_db: [1:3]", "as 63"),
        ("seed: 010", "as 8"),
        ("seed: 1\nseed: 2", "duplicate key"),
        ("channel: rayleigh", "override /channel"),
        (PLAIN.encode("utf-16"), "UTF-8"),
    ],
)
def test_what_would_be_misread_is_refused(text, cause, experiment, capsys):
    with pytest.raises(SystemExit):
        experiment(text)
    assert cause in capsys.readouterr().err


def test_overrides_with_other_alphabets_and_slices():
    given = ["channel=file", "channel.path=Messung März/信道.mat", "channel.rows=0:100"]
    channel = config.resolve(compose("evaluate", *map(quoted, given)), "evaluate")[0]["channel"]
    assert (channel["path"], channel["rows"]) == ("Messung März/信道.mat", "0:100")


def test_hydras_reserved_keys_mean_what_it_says():
    node = {"_target_": "builtins.dict", "inner": {"_target_": "builtins.list"}}
    assert config.instantiated(node) == {"inner": []}
    assert config.instantiated(node | {"_recursive_": False}) == {"inner": node["inner"]}
    held = config.instantiated({"_target_": "builtins.dict", "x": [1], "_convert_": "none"})
    assert type(held["x"]).__name__ == "ListConfig"


def test_default_detectors_that_do_not_apply_are_left_out(command, capsys):
    words = [*SMALL, "system.modulation=8psk", "max_frames=1", "snr_db=[5]", "plots.formats=[]"]
    assert "\nep," in (command(evaluate, *words) / "results.csv").read_text()
    assert "Left out of the default detectors: diem" in capsys.readouterr().out


def test_no_file_holds_a_secret_or_the_home_folder(command, tmp_path, monkeypatch):
    monkeypatch.setenv("TOKEN", "from-the-environment")
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "tracker.py").write_text(
        "from lightning.pytorch.loggers.logger import DummyLogger\n"
        "def make(login, api_key):\n"
        "    assert (login, api_key) == ('from-the-environment', 'typed-out')\n"
        "    return DummyLogger()\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    logger = ["_target_=tracker.make", "login=${oc.env:TOKEN}", "api_key=typed-out"]
    folder = command(train, "-m", *SHORT, *(f"+trainer.logger.{word}" for word in logger))
    for file in (file for file in folder.rglob("*") if file.is_file()):
        for private in (b"from-the-environment", b"typed-out", bytes(tmp_path)):
            assert private not in file.read_bytes(), file
    assert read_config(folder / "0")["trainer"]["logger"]["login"] == "${oc.env:TOKEN}"


def test_gathering_runs_only_what_the_user_names(command, tmp_path):
    folder, marker = command(train, "-m", *SHORT), tmp_path / "marker"
    held = json.loads((folder / "manifest.json").read_text())
    node = f"{{_target_:logging.FileHandler,filename:'{marker}'}}"
    held["gathered_with"] = ["detectors=[x]", f"+detector.x={node}"]
    (folder / "manifest.json").write_text(json.dumps(held))
    with pytest.raises(ValueError, match="--class logging.FileHandler"):
        gather.gather(folder)
    assert not marker.exists()


def test_no_secret_is_stored_however_it_is_written(monkeypatch):
    from omegaconf import OmegaConf

    from omod_torch.cli.keys import to_store

    monkeypatch.setenv("HIDDEN", "hunter2")
    written = {"v": "HIDDEN", "name": "${oc.env:${v}}", "pin_token": 1234, "seed": 7}
    cfg = OmegaConf.create(written | {"url": "https://me:hunter2@example.org"})
    stored = to_store(cfg, OmegaConf.to_container(cfg, resolve=True))
    assert "hunter2" not in str(stored) and stored["pin_token"] == "???" and stored["seed"] == 7
