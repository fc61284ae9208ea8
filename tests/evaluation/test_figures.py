"""Figures, tables and files of a report."""

import csv
import re
import shutil

import made_up
import matplotlib
import pytest
from helpers import DATA
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up import waterfall

import omod_torch as omod
from omod_torch.cli import redraw
from omod_torch.evaluation import curves, latex, outputs
from omod_torch.evaluation.report import Part, join

REPORT = made_up.report({"diem": waterfall(0, 3), "_a$b$": waterfall(2), "ep": waterfall(-1)})
PATH = "outputs/train/16qam_128x10/2026-01-01_12-00-00_000000/model.safetensors"


def names(figure):
    return [text.get_text() for text in figure.legends[0].texts]


def test_a_figure_for_a_column(tmp_path):
    chosen = {"detectors": ["_a$b$", "diem"], "labels": {"diem": "DIEM"}}
    figure = REPORT.plot(tmp_path / "ser.svg", y="ser", width=3.5, **chosen)
    (axes,), text = figure.axes, (tmp_path / "ser.svg").read_text()
    assert names(figure) == ["_a$b$", "DIEM"] and ">_a$b$<" in text and 'width="252pt"' in text
    assert axes.get_ylabel() == "Symbol error rate"
    assert list(axes.lines[1].get_ydata()) == [row["ser"] for row in REPORT.rows[:4]]
    assert [type(x).__name__[-14:] for x in axes.collections] == [
        "LineCollection",
        "PolyCollection",
    ]


@pytest.mark.parametrize(("labels", "width"), [(range(30), None), (["zf", PATH], 3.5)])
def test_every_curve_can_be_told_in_grey_and_its_label_read(labels, width):
    figure = made_up.report({str(x): waterfall(snrs=(0, 5)) for x in labels}).plot(width=width)
    figure.canvas.draw()
    lines = figure.axes[0].lines
    assert len(
        {(line._unscaled_dash_pattern[1].__repr__(), line.get_marker()) for line in lines}
    ) == len(labels)
    assert lines[-2].get_markersize() > lines[-1].get_markersize()  # they coincide
    boxes = [x.get_window_extent() for x in (*figure.legends[0].texts, figure.axes[0].title)]
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in (box.min, box.max))
    assert figure.axes[0].get_window_extent().width > 2.5 * figure.dpi


def test_the_users_own_style_wins_and_stays_theirs(tmp_path):
    (tmp_path / "own.mplstyle").write_text("lines.linewidth: 4\naxes.prop_cycle: cycler(color='k')")
    before = dict(matplotlib.rcParams)
    with matplotlib.rc_context({"legend.fontsize": 17, "figure.figsize": (6, 5)}):
        figure = REPORT.plot(style=tmp_path / "own.mplstyle", detectors="ep")
    (line,) = figure.axes[0].lines
    assert (line.get_linewidth(), line.get_color(), figure.get_figwidth()) == (4, "k", 6)
    assert figure.legends[0].texts[0].get_size() == 17 and dict(matplotlib.rcParams) == before


def test_a_figure_does_without_a_latex_that_is_missing(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("PATH", "")
    with caplog.at_level("INFO"), pytest.warns(UserWarning, match="no LaTeX"):
        REPORT.plot(tmp_path / "ber.pdf", style={"text.usetex": True})
    assert [path.name for path in tmp_path.iterdir()] == ["ber.pdf"] and len(caplog.records) < 3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"y": "sser"}, "Did you mean 'ser'"),
        ({"y": "flops"}, "cost=true"),
        ({"x": "users"}, "axis x"),
        ({"detectors": ["diam"]}, "Did you mean 'diem'"),
        ({"detectors": []}, "detectors"),
        ({"labels": {"diam": "D"}}, "in labels"),
        ({"labels": {"diem": "ep"}}, "same name"),
        ({"labels": ["D"]}, "labels"),
        ({"snr_db": 1}, "snr_db"),
        ({"width": 252}, "inches"),
        ({"style": "ieee_"}, "style"),
        ({"path": "ber.doc"}, "format"),
    ],
)
def test_a_wish_that_cannot_be_met_is_refused(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        REPORT.plot(**options)


def test_tables_for_latex(tmp_path):
    report = made_up.report({"[a]_1 & β": {0: [[25, 0]], 5: [[0, 0]]}, "b": {0: [[1, 1]]}})
    text = report.to_latex(tmp_path / "t.tex", labels={"b": "50% #2"})
    assert text == (tmp_path / "t.tex").read_text() and text.startswith(r"\begin{tabular}{lrr}")
    assert r"{}[a]\_1 \& $\beta$ & $1.25\times10^{-3}$ & $<1.8\times10^{-4}$ \\" in text
    assert r"50\% \#2 & $1.00\times10^{-4}$ & -- \\" in text
    costs = report.to_latex(y=["bit_errors", "ms_per_frame"], detectors="[a]_1 & β")
    assert "& $0$ to $25$ & $1.00$" in costs and "Runtime per frame (ms)" in costs


@given(st.text("ab\\{}$&%#_^~<[*\n", max_size=8))
def test_a_label_runs_no_latex(label):
    rest = re.sub(r"\\text(backslash|ascii\w+|less)\{\}|\\[{}$&%#_]|^\{\}", "", latex.escape(label))
    assert not set(rest) & set("\\{}$&%#_^~<\n")


@settings(max_examples=40)
@given(st.text("=+-@'\" \t\r\n,;1e.éTrue", min_size=1, max_size=5).filter(str.strip))
def test_text_stays_text_in_a_csv_file(tmp_path, label):
    report = join([Part(made_up.report({label: {-5: [[1, 2]]}}), {"=key": label})])
    report.to_csv(tmp_path / "sweep.csv")
    with (tmp_path / "sweep.csv").open(newline="", encoding="utf-8") as file:
        cells = [cell for line in csv.reader(file) for cell in line if cell != "-5.0"]
    assert not any(cell.startswith(tuple("=+-@\t\r")) for cell in cells)
    assert omod.Report.from_csv(tmp_path / "sweep.csv") == report


def test_a_stored_report_compares_as_it_did(tmp_path):
    REPORT.to_csv(path := tmp_path / "r.csv")
    back = omod.Report.from_csv(path)
    assert back == REPORT and back.compare("diem", "ep") == REPORT.compare("diem", "ep")
    made_up.report({"diem": waterfall(1, 3), "ep": waterfall()}).to_csv(tmp_path / "other.csv")
    shutil.copy(tmp_path / "other.frames.json", tmp_path / "r.frames.json")
    for _ in ("stale", "missing"):
        with pytest.warns(UserWarning, match="not paired"):
            found = omod.Report.from_csv(path).compare("_a$b$", "ep")[1]
        assert 1 < found["ratio_low"] < 10**0.6 < found["ratio_high"] and found["p"] < 1e-3
        (tmp_path / "r.frames.json").unlink(missing_ok=True)
    (tmp_path / "r.frames.json").write_text('{"format_version": 1, "points": 3}')
    with pytest.raises(ValueError, match="damaged"):
        omod.Report.from_csv(path)


def test_a_stored_report_of_format_2_opens():
    report = omod.Report.from_csv(DATA / "v3" / "evaluation")
    assert [(row["detector"], row["seeds"]) for row in report.rows] == [("=zf", 1), ("diem", 2)]
    assert report.compare("=zf", "diem")[0]["paired"] and "16-QAM" in report.title


def test_a_sweep_shows_its_baseline_against_every_setting(tmp_path):
    models = {f"{n} {t}": {"model.layers": n, "trainer": t} for n in (5, 9) for t in ("a", "paper")}
    curves = {label: waterfall(9 / x["model.layers"], snrs=[5]) for label, x in models.items()}
    whole = join([Part(made_up.report(curves | {"ep": waterfall(snrs=[5])}), {}, models)])
    outputs.write(whole, tmp_path / "sweep.csv", outputs.Wanted.of({"plots": {"formats": "svg"}}))
    figures = {path.stem: path.read_text() for path in tmp_path.glob("*.svg")}
    assert set(figures) == {"ber_vs_snr", "ber_vs_layers", "ber_vs_trainer"}
    assert all(">ep<" in text for text in figures.values())
    assert (
        ">Training recipe<" in figures["ber_vs_trainer"] and ">paper<" in figures["ber_vs_trainer"]
    )
    (axes,) = (figure := omod.Report.from_csv(tmp_path / "sweep.csv").plot(x="layers")).axes
    assert names(figure) == ["trained, trainer=a", "trained, trainer=paper", "ep"]
    assert axes.lines[2].get_xydata().tolist() == [[n, whole.rows[4]["ber"]] for n in (5, 9)]


def test_evaluations_that_differ_in_their_seed_are_pooled():
    runs = [{"system.users": n, "seed": k} for n in (2, 4) for k in (0, 1)]
    parts = [made_up.report({"ep": waterfall(snrs=[0], seed=k)}) for k in range(4)]
    whole = join([Part(*part) for part in zip(parts, runs, strict=True)])
    assert [(row["run"], row["frames"]) for row in whole.rows] == [
        ("users=2", 120),
        ("users=4", 120),
    ]
    assert whole.rows[1]["bit_errors"] == sum(part.rows[0]["bit_errors"] for part in parts[2:])
    assert whole.swept == ["system.users"] and whole.rows[0]["ber_high"] > whole.rows[0]["ber"]
    (found,) = outputs.compared(whole, outputs.Wanted())
    assert found["run"] == "users=4 against users=2" and found["paired"]


def test_names_for_settings():
    run = {"model.fixed": {"beta": 0.0}, "model.tied": True, "csi.taps": 4, "channel.taps": 8}
    assert curves.label(run, list(run)) == "beta=0 tied csi.taps=4 channel.taps=8"
    keys = ("model.fixed.beta", "trainer.learning_rate", "own.level_db", "channel._target_")
    assert list(map(curves.axis_name, keys)) == ["β", "Learning rate", "Level (dB)", "Channel"]


def test_redrawing_keeps_what_was_asked_before(tmp_path, capsys):
    wanted = outputs.Wanted.of({"plots": {"formats": [], "labels": {"ep": "EP"}}, "compare": "ep"})
    outputs.write(REPORT, tmp_path / "results.csv", wanted)
    before = (tmp_path / "results.csv").read_bytes()
    redraw.main(
        [str(tmp_path), "plots.y=ser", "snr_at.ser=2e-3", "plots.labels.diem=DIEM, 3 seeds"]
    )
    redraw.main([str(tmp_path), "plots.formats=[svg]", "--output", str(tmp_path / "paper")])
    text = (tmp_path / "paper" / "ser.svg").read_text()
    assert ">EP<" in text and ">DIEM, 3 seeds<" in text and "SER 0.002" in capsys.readouterr().out
    assert (tmp_path / "results.csv").read_bytes() == before and not list(tmp_path.glob("*.svg"))
    with (tmp_path / "compare.csv").open() as file:
        assert float(next(csv.DictReader(file))["p"]) == REPORT.compare("diem", "ep")[0]["p"]
    for wrong, cause in (("max_frames=3", "need evaluate.py"), ("plots.widht=3", "'width'")):
        with pytest.raises(SystemExit):
            redraw.main([str(tmp_path), wrong])
        assert cause in capsys.readouterr().err
