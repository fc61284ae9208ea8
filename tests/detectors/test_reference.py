"""Against the paper's tables and an independent implementation."""

import pytest
from helpers import draw, evaluate, make, run

FULL = (128, 10, 256)


@pytest.mark.parametrize(
    ("snr", "paper"), [(-10, 20.9), (-5, 46.7), (0, 97.5), (5, 165.4), (10, 240), (15, 296)]
)
def test_gmap_em_takes_the_papers_iterations(snr, paper):
    assert run(
        make("gmap_em"), draw(3, float(snr), FULL)
    ).iterations.float().mean() == pytest.approx(paper, rel=0.1)


def test_error_rates_agree_with_the_independent_implementation(tmp_path):
    """Its error rates are of 200 frames, and of 40 for the two convex detectors."""
    table = {
        "zf": (4.385e-2, 2.778e-2, 2.236e-2),
        "gmap_aem": (3.133e-2, 8.879e-3, 2.070e-3),
        "box_aiem": (3.100e-2, 8.354e-3, 1.619e-3),
        "ep": (2.632e-2, 4.186e-3, 2.271e-4),
        "genie": (2.176e-2, 3.531e-3, 2.206e-4),
    }
    overrides = (
        "detectors=[zf,gmap_aem,box_aiem,ep,genie]",
        "snr_db=[-5,0,5]",
        "max_frames=20",
        "progress=false",
    )
    for (name, snr), row in evaluate(tmp_path, *overrides, size=()).items():
        spread = (row["ber_high"] - row["ber_low"]) * (1.5 if "_a" in name else 1.1) ** 0.5
        assert abs(row["ber"] - table[name][int(snr) // 5 + 1]) < spread, (name, snr)


def test_the_1box_set_up(tmp_path):
    common = ("+experiment=1box_128x8", "snr_db=[0,10]", "max_frames=40", "progress=false")
    rows = evaluate(tmp_path, *common, "detectors=[zf,1box,ep]", size=())
    for snr, zf, one_box in ((0, 0.0689, 0.0683), (10, 9.0e-3, 3.42e-3)):
        assert rows["zf", snr]["ber"] == pytest.approx(zf, rel=0.1)
        assert rows["1box", snr]["ber"] == pytest.approx(one_box, rel=0.25)
        assert rows["ep", snr]["ber"] < one_box
