"""Experiments and overrides, as people save and type them."""

import hydra
import pytest
from helpers import ROOT, compose

from omod_torch.cli import config
from omod_torch.cli.values import quoted

PLAIN = "# @package _global_\nsystem:\n  users: 3\nchannel: rayleigh\nsnr_db: [0, 5]\n"


@pytest.fixture
def experiment(tmp_path):
    def read(data):
        (tmp_path / "experiment").mkdir(exist_ok=True)
        path = tmp_path / "experiment" / "mine.yaml"
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        with hydra.initialize_config_dir(str(ROOT / "configs"), version_base="1.3"):
            cfg = hydra.compose("evaluate", [f"hydra.searchpath=[{tmp_path}]", "+experiment=mine"])
        return config.resolve(cfg, "evaluate")[0]

    return read


@pytest.mark.parametrize(
    "data",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace("\n", "\r\n").encode("utf-16"),
        "---\n" + PLAIN,
        PLAIN.replace("  ", "\t"),
        PLAIN.partition("\n")[2],
    ],
)
def test_one_experiment_saved_in_many_ways(data, experiment):
    found = experiment(data)
    assert found["system"]["users"] == 3 and found["channel"]["_target_"].endswith("Rayleigh")


@pytest.mark.parametrize(
    ("line", "value"),
    [
        ("snr_db: -10:5:5", [-10, -5, 0, 5]),
        ("snr_db: [0:10:20]", [0, 10, 20]),
        ("snr_db: [0 5 7.5]", [0, 5, 7.5]),
        ("snr_db: [−5 dB, 5dB]", [-5, 5]),
        ("max_frames: 1e3", 1000),
        ("seed: 010", 10),
        ("name: 2026-01-01", "2026-01-01"),
        ("target_errors: None", None),
    ],
)
def test_yaml_turns_no_value_into_another(line, value, experiment):
    assert experiment(line)[line.partition(":")[0]] == value


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name: no", "put it in quotes"),
        ("seed: 1\nseed: 2", "twice"),
        ("snr_db: 0,5", "a point"),
        ("", "is empty"),
        ("system:\n\tusers: 3\n  qam: 4", "spaces alone"),
    ],
)
def test_what_is_ambiguous_is_refused(text, cause, experiment):
    with pytest.raises(ValueError, match=cause):
        experiment(text)


def test_overrides_with_other_alphabets_and_slices():
    given = ["channel=file", "channel.path=Messung März/信道.mat", "channel.rows=0:100"]
    channel = config.resolve(compose("evaluate", *map(quoted, given)), "evaluate")[0]["channel"]
    assert (channel["path"], channel["rows"]) == ("Messung März/信道.mat", "0:100")
