import json
import re
import runpy
import shutil
import signal
import sys

import pytest
from helpers import DATA, ROOT, SMALL, compose, counts, evaluate, start, wait_for
from hydra.core.hydra_config import HydraConfig

import omod_torch as omod
from omod_torch.cli import config
from omod_torch.cli.evaluate import check_overrides, from_config
from omod_torch.evaluation import counts as stored_counts
from omod_torch.evaluation import monte_carlo, points
from omod_torch.simulation.scenario import Scenario

pytestmark = pytest.mark.usefixtures("quiet")
COLUMNS = "detector,snr_db,frames,bits,bit_errors,ber,ber_low,ber_high,ser,iterations,ms_per_frame"


def test_an_evaluation_writes_its_table_config_and_plots(tmp_path, capsys):
    options = (
        "detectors=[zf,ep,twin]",
        "+detector.twin.name=zf",
        "snr_db=[-5,20]",
        "batch_size=4",
        "max_frames=22",
    )
    rows = evaluate(tmp_path, *options, "target_errors=20", "min_frames=8", "plots.formats=[png]")
    assert (tmp_path / "results.csv").read_text().startswith(COLUMNS)
    assert all(
        (tmp_path / name).exists()
        for name in ("config.yaml", "ber.png", "iterations.png", "runtime.png", "gmi.png")
    )
    assert [row["frames"] for row in rows.values()] == [12, 22] * 3
    assert rows["zf", 20]["bit_errors"] == rows["twin", 20]["bit_errors"] > 0
    assert (
        rows["ep", 20]["bit_errors"] == 0
        and rows["ep", 20]["ber_high"] > 0
        and "<6.5e-04" in capsys.readouterr().out
    )
    assert (
        0.7 < rows["ep", -5]["gmi"] < rows["ep", 20]["gmi"] <= 1 and rows["zf", 20]["gmi"] is None
    )
    assert points.read_csv(tmp_path / "results.csv")[0] == rows["zf", -5] | {"format_version": 2}

    lines = omod.Report(list(rows.values())).plot().axes[0].lines
    assert not any(0 in line.get_ydata() for line in lines)
    assert [list(line.get_ydata()) for line in lines if line.get_marker() == "v"][0] == [
        rows["ep", 20]["ber_high"]
    ]


def test_each_detector_may_stop_on_its_own(tmp_path):
    rows = evaluate(
        tmp_path,
        "detectors=[zf,ep]",
        "snr_db=[20]",
        "batch_size=4",
        "max_frames=40",
        "target_errors=5",
        "min_frames=1",
        "stop_each=true",
    )
    assert rows["zf", 20]["frames"] < rows["ep", 20]["frames"] == 40


def test_an_interrupted_evaluation_loses_and_repeats_nothing(tmp_path):
    options = [
        "detectors=[zf,ep]",
        "snr_db=[0,5]",
        "batch_size=2",
        "max_frames=200",
        "target_errors=null",
        "plots.formats=[]",
    ]
    evaluate(tmp_path / "whole", *options)
    folder = tmp_path / "cut"
    for stop, status in ((signal.SIGKILL, -9), (signal.SIGINT, 130), (signal.SIGTERM, 143)):
        shutil.rmtree(folder, ignore_errors=True)
        process = start("evaluate.py", *SMALL, *options, f"output_dir={folder}")
        wait_for(folder / "counts.json", process)
        process.send_signal(stop)
        output, _ = process.communicate()
        assert process.returncode == status and "Traceback" not in output
        if stop != signal.SIGKILL:
            assert not all(row["complete"] for row in points.read_csv(folder / "results.csv"))
        evaluate(folder, *options)
        assert counts(folder) == counts(tmp_path / "whole")


def test_counts_are_not_continued_with_other_weights(tmp_path):
    model = tmp_path / "model.safetensors"
    options = ("detectors=[diem]", f"checkpoint={model}", "snr_db=[0]", "max_frames=2")
    shutil.copy(DATA / "v1" / "diem.safetensors", model)
    evaluate(tmp_path / "out", *options)
    shutil.copy(ROOT / "checkpoints" / "diem_16qam_128x10.safetensors", model)
    with pytest.raises(FileExistsError, match="weights.diem"):
        evaluate(tmp_path / "out", *options)


def test_counts_of_format_2_open():
    folder = DATA / "v2" / "evaluation"
    held, rows = (
        stored_counts.read(folder / "counts.json"),
        points.read_csv(folder / "results.csv"),
    )
    assert held.counts[0]["ep"].bit_errors == rows[1]["bit_errors"] > 0 and held.set_aside


@pytest.mark.parametrize("version", ["v2", "v3"])
def test_stored_counts_resume(version, tmp_path):
    shutil.copytree(DATA / version / "evaluation", folder := tmp_path / "old")
    if version == "v2":
        first = evaluate(folder, "snr_db=[0]", "max_frames=4", "detectors=[zf,ep]")["zf", 0]
    else:
        detectors = {"=zf": "zf", "diem": [DATA / v / "diem.safetensors" for v in ("v1", "v2")]}
        options = {"snr_db": [0], "max_frames": 4, "plots": {"formats": []}, "output_dir": folder}
        first = omod.evaluate(detectors, omod.System(32, 2, 32, 16), **options).rows[0]
    stored = points.read_csv(DATA / version / "evaluation" / "results.csv")[0]
    assert first["ms_per_frame"] == stored["ms_per_frame"]  # so it was not counted anew


def test_results_of_format_1_keep_what_is_unchanged(tmp_path, capsys):
    stored = points.read_csv(DATA / "v1" / "evaluation" / "results.csv")
    shutil.copytree(DATA / "v1" / "evaluation", tmp_path / "old")
    options = ("detectors=[zf,ep]", "snr_db=[0]", "max_frames=4")
    rows = evaluate(tmp_path / "old", *options)
    assert "The counts of ep are set aside" in capsys.readouterr().out
    kept = rows["zf", 0] | {"format_version": 1}
    assert {key: kept[key] for key in stored[0]} == pytest.approx(stored[0])
    assert (
        rows["ep", 0]["gmi"]
        == evaluate(tmp_path / "new", *options)["ep", 0]["gmi"]
        != stored[1]["gmi"]
    )
    aside = json.loads((tmp_path / "old" / "counts.json").read_text())["set_aside"]
    assert aside[0]["points"][0][1]["ep"]["bit_errors"] == stored[1]["bit_errors"]
    assert (
        evaluate(tmp_path / "old", *options) == rows and "set aside" not in capsys.readouterr().out
    )


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("detectors=[epp]", "Did you mean 'ep'"),
        ("+detector.ep.dampin=0.2", "Did you mean 'damping'"),
        ("+detector.epp.damping=0.2", "Did you mean 'ep'"),
        ("+max_frame=3", "Did you mean 'max_frames'"),
        ("+system.user=3", "Did you mean 'users'"),
        ("system.qam=64 detectors=[diem]", "trained for 16-QAM"),
        ("name=mine detectors=[diem]", "No diem model is shipped"),
        ("max_frames=0", "max_frames"),
        ("+detector.mine=model.safetensors", "mine.checkpoint=FILE"),
        ("checkpoint=[]", "one for each seed"),
        ("plots.width=0", "width"),
        ("snr_db=[1,1]", "different values"),
        ("device=nowhere", "not available"),
        ("system.subcarriers=100000000", "needs about .* GiB"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(override, cause, tmp_path):
    with pytest.raises((ValueError, MemoryError), match=cause):
        evaluate(tmp_path / "out", *override.split())
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["train.py", "+experiment=16qam"], "16qam_128x10"),
        (["train.py", "model.layer=3"], "model.layer"),
        (["train.py", "snr_db=[0,5]"], "Training takes snr_range"),
        (["train.py", "-m", "trainer=ddp", "seed=0,1"], "cannot use DDP"),
        (["evaluate.py", "snr_db=[0,5"], "no viable alternative"),
        (["evaluate.py", "checkpoint=absent.safetensors"], "There is no file"),
    ],
)
def test_a_mistake_on_the_command_line_gives_a_short_message(
    arguments, cause, tmp_path, monkeypatch, capsys
):
    monkeypatch.setenv("OMOD_FULL_ERROR", "0")
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    words = [*arguments, f"output_dir={tmp_path}", "hydra/hydra_logging=none"]
    monkeypatch.setattr(sys, "argv", words)
    monkeypatch.setattr(HydraConfig.instance(), "cfg", None)
    with pytest.raises(SystemExit, match="1"):
        runpy.run_path(str(ROOT / arguments[0]), run_name="__main__")
    output = "".join(capsys.readouterr())
    assert re.search(cause, output) and "Traceback" not in output and len(output.splitlines()) < 30


@pytest.mark.parametrize(
    "study",
    sorted(
        p.stem
        for p in (ROOT / "configs" / "study").iterdir()
        if not re.search("^(convergence|variants):", p.read_text("utf-8"), re.M)
    ),
)
def test_every_study_builds_its_detectors(study):
    extra = ["detector.published.checkpoint=diem_16qam_128x10"] if study == "published" else []
    settings, _ = config.resolve(compose("evaluate", f"+study={study}", *extra), "evaluate")
    detectors = from_config(settings, config.scenario_from(settings))
    assert list(detectors) == settings["detectors"]
    if paper := settings["paper"]:
        assert paper["snr_db"] == settings["snr_db"] and set(paper["values"]) <= set(detectors)


@pytest.mark.parametrize(("old", "new"), [("1024", "10"), ("zf,0.0", "zf,nan"), ("gmi", "mine")])
def test_an_edited_results_file_is_refused(old, new, tmp_path):
    text = (DATA / "v1/evaluation/results.csv").read_text()
    (tmp_path / "results.csv").write_text(text.replace(old, new))
    with pytest.raises(ValueError, match="cannot be read"):
        points.read_csv(tmp_path / "results.csv")


def test_an_override_that_nothing_reads_is_named():
    def check(*overrides):
        check_overrides(config.resolve(compose("evaluate", *overrides), "evaluate")[0], overrides)

    with pytest.warns(UserWarning, match="does not list ep"):
        check("detectors=[zf]", "detector.ep.damping=0.3")
    with pytest.raises(ValueError, match="max_frames has no effect"):
        check("+study=convergence", "plots.width=5", "convergence.n=2", "max_frames=3")


def test_a_study_shows_the_papers_figures_beside_ours(tmp_path):
    rows = evaluate(tmp_path, "+study=noise_loading", "snr_db=[-10]", "max_frames=2")
    assert rows["loading_5", -10]["paper_iterations"] == 19.9


def test_the_convergence_study(tmp_path):
    rows = evaluate_convergence(tmp_path)
    assert (
        rows["pg", 20] > rows["em", 20] > rows["em", 0] and (tmp_path / "convergence.png").exists()
    )


def evaluate_convergence(folder):
    from omod_torch.cli.evaluate import evaluate

    rows = evaluate(
        compose(
            "evaluate", "+study=convergence", "convergence.snr_db=[0,20]", f"output_dir={folder}"
        )
    )
    return {(row["method"], row["snr_db"]): row["iterations"] for row in rows}


@pytest.mark.parametrize("link", [{}, {"csi": "joint", "symbols_per_channel": 3}])
def test_joining_draws_for_a_device_changes_no_count(link, monkeypatch):
    def counted():
        rows = omod.evaluate(
            ["zf", "ep", "genie"],
            omod.System(32, 2, 32, 16),
            snr_db=[-5, 5],
            batch_size=2,
            min_frames=4,
            max_frames=9,
            target_errors=30,
            progress=False,
            **link,
        ).rows
        return [(row["frames"], row["bit_errors"], row["iterations"]) for row in rows]

    apart = counted()
    monkeypatch.setattr(monte_carlo, "draws_per_call", lambda *_: 3)
    assert counted() == apart and len({row[0] for row in apart}) == 2


def test_only_an_accelerator_gets_joined_draws(monkeypatch):
    monkeypatch.setattr(monte_carlo, "device_from", lambda name: name.replace("auto", "cpu"))
    monkeypatch.setattr(monte_carlo, "device_memory", lambda _: 16 << 30)
    scenario = Scenario(omod.System(128, 10, 256, 16))
    plans = [{}, {"device": "cuda", "batch_size": 8}, {"device": "cuda"}]
    found = [monte_carlo.draws_per_call(scenario, monte_carlo.Plan(**x), 8) for x in plans]
    assert found[:2] == [1, 1] and found[2] > 8
