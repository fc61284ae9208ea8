"""What omod.evaluate returns, and when it trusts a folder's counts."""

import itertools

import numpy as np
import pytest
import torch
from helpers import evaluate, seeded

import omod_torch as omod
from omod_torch.evaluation import curves, detectors
from omod_torch.simulation.scenario import Scenario

pytestmark = pytest.mark.usefixtures("quiet")
SYSTEM = omod.System(32, 2, 32, 16)


def report(detectors=("zf", "ep"), system=SYSTEM, **options):
    return omod.evaluate(
        detectors,
        system,
        **{"snr_db": np.array([-5, 0]), "max_frames": 6, "progress": False} | options,
    )


def test_figures_for_a_paper(tmp_path):
    found = report(
        output_dir=tmp_path, plots={"formats": ["pdf", "svg"], "x": "ebn0_db", "y": "ber"}
    )
    assert found.rows[0]["ebn0_db"] == pytest.approx(-5 - 10 * np.log10(2 * 4))
    assert (
        b"/Type3" not in (tmp_path / "ber.pdf").read_bytes()
        and ">zf<" in (tmp_path / "ber.svg").read_text()
    )
    figure = found.plot(tmp_path / "own.pdf", x="ebn0_db")
    assert figure.axes[0].lines[0].get_xdata()[0] == found.rows[0]["ebn0_db"]
    assert figure._repr_png_().startswith(b"\x89PNG") and found._repr_html_().count("<tr>") == 5
    with pytest.raises(ValueError, match="No row has bler: it needs a channel code"):
        found.plot(y="bler")


def test_legends_name_only_what_differs():
    def names(reports):
        return [text.get_text() for text in omod.Report.merge(reports).plot().legends[0].texts]

    rayleigh = omod.System(32, 2, 32, 16, channel=omod.Rayleigh(4))
    assert names([report("zf"), report("zf", rayleigh)]) == ["Multipath", "Rayleigh"]
    assert names([report(), report(system=omod.System(32, 3, 32, 16))])[1::2] == [
        "ep, users=2",
        "ep, users=3",
    ]
    assert curves.distinguishing(
        [{"a": 1, "b": 2, "c": 0}, {"a": 2, "b": 4, "c": 0}, {"a": 2, "b": 4, "c": 1}]
    ) == ["a", "c"]


SOURCE = """
def helper(x):
    return x * {gain}

class Mine(torch.nn.Module):
    def forward(self, q, h, noise_var):
        ep = omod.detector("ep", 16)  {comment}
        return omod.Detection.from_estimate(helper(ep(q, h, noise_var).estimate), 16)
"""


def test_counts_belong_to_the_code_that_made_them(tmp_path, capsys):
    def own(**parts):
        exec(
            SOURCE.format(**parts), scope := {"torch": torch, "omod": omod, "__name__": "notebook"}
        )
        return {"zf": "zf", "mine": scope["Mine"]()}

    def rows(**parts):
        return report(own(**parts), output_dir=tmp_path, batch_size=2, plots={"formats": []}).rows

    first = rows(gain=1, comment="")
    assert rows(gain=1, comment="# a remark") == first
    assert "set aside" not in capsys.readouterr().out
    edited = rows(gain=-1, comment="")
    assert edited[:2] == first[:2] and edited[2]["ber"] > 0.4 and edited[2]["frames"] == 6
    assert "counts of mine are set aside" in capsys.readouterr().out


def test_counts_belong_to_the_channel_files_content(tmp_path):
    link = (
        "channel=file",
        f"channel.path={tmp_path}/set.npz",
        "detectors=[zf]",
        "snr_db=[5]",
        "max_frames=4",
    )
    found = []
    for gain in (1, 0.1):
        np.savez(
            tmp_path / "set.npz",
            h=gain * SYSTEM.sample(4, 0.0, torch.Generator().manual_seed(0)).h.numpy(),
        )
        found.append(evaluate(tmp_path / "out", *link)["zf", 5]["bit_errors"])
    assert found[1] > 3 * found[0]


def test_a_gain_that_drowns_every_point_is_named():
    with pytest.warns(UserWarning, match="gain, -90 dB"):
        report("zf", omod.System(32, 2, 32, 16, channel=omod.Rayleigh(gain=1e-9)))


def test_the_bound_on_lost_frames_stands_beside_the_interval():
    found = report("ep", snr_db=10, max_frames=200, target_errors=None)
    assert found.rows[0]["lost_rate_high"] == pytest.approx(
        3.69 / 200, rel=0.02
    ) and "<1.8e-02" in repr(found)


def test_the_table_says_where_noise_explains_lost_frames():
    class Broken(torch.nn.Module):
        def forward(self, q, h, noise_var):
            return omod.Detection.from_estimate(h[..., 0, :, :], 16)

    found = report({"ep": "ep", "broken": Broken()}, snr_db=[-15, 10])
    assert [row["lost_frames"] for row in found.rows] == [6, 0, 6, 6]
    lines = repr(found).splitlines()[2:]
    assert ["(noise)" in line for line in lines] == [True, False, True, False, True]


def loaded(*loadings):
    return [omod.detector("gmap_em", 16, noise_loading=x, max_iterations=5) for x in loadings]


def test_seeds_are_one_row_and_stop_together(tmp_path):
    plan = {"snr_db": [0], "batch_size": 2, "min_frames": 1, "max_frames": 60, "target_errors": 40}
    seeds, files = loaded(3, 30), {"output_dir": tmp_path, "plots": {"formats": []}}
    found = report({"own": seeds, "zf": "zf"}, stop_each=True, **plan, **files)
    row = found.rows[0]
    alone = report(dict(enumerate(seeds)), **plan).rows
    assert (row["seeds"], row["frames"]) == (2, alone[0]["frames"])
    assert row["bit_errors"] == sum(x["bit_errors"] for x in alone) == row["ber"] * row["bits"]
    assert row["ber_low"] < row["ber_best"] == min(x["ber"] for x in alone) < row["ber_worst"]
    again = report({"own": seeds, "zf": "zf"}, stop_each=True, compare="zf", **plan, **files)
    stored = omod.Report.from_csv(tmp_path)
    assert again.rows == found.rows == stored.rows
    assert again.compare("own", "zf") == found.compare("own", "zf") == stored.compare("own", "zf")


def test_a_resumed_run_pairs_as_an_unbroken_one(tmp_path):
    class Stopping(torch.nn.Module):
        def forward(self, *inputs):
            if next(calls) == 5:
                raise KeyboardInterrupt
            return omod.detector("bussgang", 16)(*inputs)

    calls, options = itertools.count(), {"batch_size": 2, "plots": {"formats": []}}
    detectors = {"zf": "zf", "own": Stopping()}
    with pytest.raises(KeyboardInterrupt):
        report(detectors, output_dir=tmp_path, compare="own", **options)
    assert omod.Report.from_csv(tmp_path).rows[0]["frames"] in (2, 4)
    resumed = report(detectors, output_dir=tmp_path, **options)
    assert resumed.compare("own", "zf") == report(detectors, batch_size=2).compare("own", "zf")


@pytest.mark.parametrize("link", [{}, {"symbols_per_channel": 2}])
def test_channel_error_of_a_stated_variance(link):
    def draw(**csi):
        return Scenario.of(SYSTEM, csi or None, **link).draw(20, 5.0, seeded())

    true, noisy = draw(), draw(method="noisy", error_var=0.2)
    assert noisy.frames.q.equal(true.frames.q) and noisy.h.shape == true.h.shape
    assert float((noisy.h - true.h).abs().square().mean()) == pytest.approx(0.2 * 16, rel=0.03)
    assert torch.allclose(noisy.noise_var - true.noise_var, torch.tensor(0.2 * 16 * 2 * 10))
    assert draw(method="noisy", error_known=False).noise_var.equal(true.noise_var)
    assert draw(method="noisy", error_var=0).h.equal(true.h)


def test_a_model_stays_where_it_was(monkeypatch):
    model = omod.DIEM(16, layers=1)
    moves = []
    monkeypatch.setattr(torch.nn.Module, "to", lambda self, device: moves.append(str(device)))
    with pytest.raises(KeyError), detectors.on_device(model, "meta"):
        raise KeyError
    assert moves[0] == "meta" and set(moves[1:]) == {"cpu"}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"detectors": {"a": []}}, "empty list"),
        ({"detectors": [["zf", "zf"]]}, "need a label"),
        ({"detectors": {"a": ["zf", "zf"], "a #1": "zf"}}, "name of a seed"),
        ({"detectors": {1: "zf", "1": "zf"}}, "called the same"),
        ({"code": "ldpc"}, "code"),
        ({"csi": 0.1}, "csi"),
        ({"csi": {"error_var": 0.1}}, "csi.error_var has no effect"),
        ({"csi": {"method": "noisy", "error_var": -1}}, "csi.error_var"),
        ({"csi": {"method": "joint", "iterations": 3}}, "csi.iterations has no effect"),
        ({"csi": {"method": "estimated", "taps": 99}}, "csi.taps"),
        ({"plots": True}, "plots"),
        ({"plots": {"y": "bler"}}, "bler"),
        ({"plots": {"detectors": ["diem"]}}, "Unknown detector"),
        ({"plots": {"labels": {"diem": "D"}}}, "labels"),
        ({"compare": "diem"}, "compare"),
        ({"compare": "zf", "output_dir": None}, "report.compare"),
        ({"snr_at": {"fer": 0.1}}, "snr_at"),
        ({"snr_at": 1e3}, "below 1"),
        ({"paper": {"column": "ber"}}, "paper"),
        ({"paper": {"column": "ber", "snr_db": [0], "values": {"zf": [1, 2]}}}, "paper.values.zf"),
        ({"stop_each": "false"}, "stop_each"),
        ({"overwrite": "no"}, "overwrite"),
        ({"config": "a.yaml"}, "config"),
        ({"config": {"a": object()}}, "config"),
        ({"csi": {"method": "estimated", "pilot_comb": 9}, "overwrite": True}, "pilot_comb"),
        ({"snr_db": [1e4]}, "snr_db"),
        ({"snr_db": range(10**12)}, "snr_db"),
    ],
)
def test_a_wrong_argument_is_refused_before_any_work(options, cause, tmp_path):
    with pytest.raises((TypeError, ValueError, MemoryError), match=cause):
        report(**{"output_dir": tmp_path / "out"} | options)
    assert not (tmp_path / "out").exists()
