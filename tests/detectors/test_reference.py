"""Against the authors' MATLAB code, the paper's tables, and an independent implementation."""

import csv

import numpy as np
import pytest
import torch
from helpers import draw, errors, evaluate, make, published, reference, relative, run

import omod_torch as omod

FULL = (128, 10, 256)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("name", ["16qam_128x10_0db", "16qam_128x10_15db", "64qam_128x6_10db"])
def test_the_authors_frames(name, dtype):
    held = {
        key: torch.tensor(value) for key, value in np.load(reference(f"frame_{name}.npz")).items()
    }
    qam, inputs = (
        int(held["qam"]),
        (held["q"], torch.fft.fft(held["taps"], 256).to(dtype), held["noise_var"]),
    )
    result = published(qam, f"N128K{held['taps'].shape[1]}W256")(*inputs)
    assert relative(result.estimate, held["diem_output"]) < 1e-3
    assert (result.symbols == held["diem_symbols"]).all()
    assert (omod.detector("zf", qam)(*inputs).symbols == held["zf_symbols"]).all()


@pytest.mark.parametrize(
    ("snr", "paper"), [(-10, 20.9), (-5, 46.7), (0, 97.5), (5, 165.4), (10, 240), (15, 296)]
)
def test_gmap_em_takes_the_papers_iterations(snr, paper):
    assert run(
        make("gmap_em"), draw(3, float(snr), FULL)
    ).iterations.float().mean() == pytest.approx(paper, rel=0.1)


def test_error_rates_agree_with_the_independent_implementation(tmp_path):
    with reference("ber.csv").open() as file:
        table = {
            (r["detector"], float(r["snr_db"])): r
            for r in csv.DictReader(file)
            if r["experiment"] == "16qam_128x10"
        }
    overrides = (
        "detectors=[zf,gmap_aem,box_aiem,ep,genie]",
        "snr_db=[-5,0,5]",
        "max_frames=20",
        "progress=false",
    )
    for key, row in evaluate(tmp_path, *overrides, size=()).items():
        spread = (row["ber_high"] - row["ber_low"]) * (1 + 20 / int(table[key]["frames"])) ** 0.5
        assert abs(row["ber"] - float(table[key]["ber"])) < spread, key


@pytest.mark.parametrize(
    ("qam", "users", "snr"), [(16, 10, -10), (16, 10, 0), (16, 10, 5), (64, 6, 0), (64, 6, 10)]
)
def test_shipped_models_match_the_published_network(qam, users, snr):
    frames = draw(24, float(snr), (128, users, 256), qam, seed=7)
    theirs = errors(run(published(qam, f"N128K{users}W256"), frames), frames)
    for name, factor in (("diem", 1.05), ("deep_amp", 1.0)):
        assert (
            errors(run(omod.load(f"{name}_{qam}qam_128x{users}"), frames), frames)
            <= factor * theirs + theirs**0.5
        )


def test_the_1box_set_up(tmp_path):
    common = ("+experiment=1box_128x8", "snr_db=[0,10]", "max_frames=40", "progress=false")
    rows = evaluate(tmp_path, *common, "detectors=[zf,1box,ep]", size=())
    for snr, zf, one_box in ((0, 0.0689, 0.0683), (10, 9.0e-3, 3.42e-3)):
        assert rows["zf", snr]["ber"] == pytest.approx(zf, rel=0.1)
        assert rows["1box", snr]["ber"] == pytest.approx(one_box, rel=0.25)
        assert rows["ep", snr]["ber"] < one_box
