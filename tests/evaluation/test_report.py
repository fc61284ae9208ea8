"""What omod.evaluate returns, and when it trusts a folder's counts."""

import numpy as np
import pytest
import torch
from helpers import evaluate

import omod_torch as omod
from omod_torch.evaluation import legends

pytestmark = pytest.mark.usefixtures("quiet")
SYSTEM = omod.System(32, 2, 32, 16)


def report(detectors=("zf", "ep"), system=SYSTEM, **options):
    return omod.evaluate(
        detectors,
        system,
        **{"snr_db": np.array([-5, 0]), "max_frames": 6, "progress": False} | options,
    )


def test_figures_for_a_paper(tmp_path):
    found = report(output_dir=tmp_path, plots={"formats": ["pdf", "svg"], "x": "ebn0_db"})
    assert found.rows[0]["ebn0_db"] == pytest.approx(-5 - 10 * np.log10(2 * 4))
    assert (
        b"/Type3" not in (tmp_path / "ber.pdf").read_bytes()
        and ">zf<" in (tmp_path / "ber.svg").read_text()
    )
    figure = found.plot(tmp_path / "own.pdf", x="ebn0_db")
    assert figure.axes[0].lines[0].get_xdata()[0] == found.rows[0]["ebn0_db"]
    assert figure._repr_png_().startswith(b"\x89PNG") and found._repr_html_().count("<tr>") == 5
    with pytest.raises(ValueError, match="bler a code"):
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
    assert legends.distinguishing(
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

    first = report(own(gain=1, comment=""), output_dir=tmp_path, batch_size=2).rows
    assert (
        report(own(gain=1, comment="# a remark"), output_dir=tmp_path, batch_size=2).rows == first
    )
    assert "set aside" not in capsys.readouterr().out
    edited = report(own(gain=-1, comment=""), output_dir=tmp_path, batch_size=2).rows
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
