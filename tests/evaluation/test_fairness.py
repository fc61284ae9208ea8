"""What would bias a curve or a test of significance."""

import numpy as np
import pytest
import torch
from helpers import draw, errors, run

import omod_torch as omod
from omod_torch.evaluation import report
from omod_torch.evaluation.monte_carlo import Plan
from omod_torch.simulation.tally import Tally, logged

pytestmark = pytest.mark.usefixtures("quiet")
SYSTEM = omod.System(16, 2, 16, 16, channel=omod.Rayleigh(2, gain=16.0))
QUICK = {"snr_db": [0], "progress": False, "target_errors": None}
SETTINGS = {"scale": 1.0}


def test_no_burst_ends_a_point():
    def waits(each):
        each = np.array(each)
        tally = Tally(len(each), 10**7, int(each.sum()), log=logged(each, each, 0 * each))
        return bool(Plan().unfinished({"x": tally}))

    assert waits([0] * 60 + [5000]) and waits([30] * 49) and not waits([30] * 50)


def test_a_model_is_not_evaluated_on_the_channels_that_it_learned_from(tmp_path):
    torch.save({"taps": torch.randn(10, 16, 2, 2, dtype=torch.cfloat)}, path := tmp_path / "h.pt")
    met, short = [], {"max_steps": 2, "validation_frames": 2, "check_frames": 0, "progress": False}

    def link(**rows):
        return omod.System(16, 2, 16, 16, channel=omod.load_channels(path, **rows))

    model = omod.train(omod.DIEM(16, layers=1), link(), **short)
    model.register_forward_pre_hook(lambda _, given: met.append(given[1][:, 0, 0, 0]))
    omod.evaluate(model, link(), max_frames=40, **QUICK)
    assert len(torch.cat(met).real.unique()) == 2
    with pytest.warns(UserWarning, match="trained on 3 of these 5"):
        omod.evaluate(model, link(rows=[5, 10]), max_frames=2, **QUICK)
    omod.train(model, link(rows=[8, 10]), **short)
    with pytest.raises(ValueError, match="no fair test"):
        omod.evaluate(model, link(), max_frames=2, **QUICK)


def test_only_the_same_frames_are_paired():
    def part(seed, names, frames=30):
        options = QUICK | {"seed": seed, "max_frames": frames, "batch_size": 10}
        return report.Part(omod.evaluate(names, SYSTEM, **options), {"seed": seed})

    parts = [part(0, ["zf"]), part(1, ["zf", "bussgang"]), part(1, ["zf"], 10)]
    first, second = (report.join(x).compare("bussgang", "zf") for x in (parts, parts[::-1]))
    assert first[0]["paired"] and second[0]["paired"]
    assert all(first[0][key] == pytest.approx(second[0][key]) for key in ("ratio", "errors"))
    with pytest.warns(UserWarning, match="other frames"):
        (row,) = report.join([parts[0], part(1, ["bussgang"])]).compare("bussgang", "zf")
    assert not row["paired"]


def test_counts_do_not_resume_for_a_detector_that_answers_differently(tmp_path, monkeypatch):
    class Scaled(torch.nn.Module):
        def forward(self, q, h, noise_var):
            estimate = omod.detector("bussgang", 16)(q, h, noise_var).estimate
            return omod.Detection.from_estimate(SETTINGS["scale"] * estimate, 16)

    def count(folder):
        options = QUICK | {"max_frames": 8, "output_dir": folder}
        return omod.evaluate(Scaled(), SYSTEM, **options).rows[0]["bit_errors"]

    first = count(tmp_path)
    monkeypatch.setitem(SETTINGS, "scale", 0.5)
    assert count(tmp_path) == count(None) > first


@pytest.mark.parametrize("name", ["box_aiem", "gmap_aem", "1box"])
@pytest.mark.parametrize(("users", "snr_db"), [(2, 5.0), (8, 20.0)])
def test_rescaling_does_no_harm_on_short_frames(name, users, snr_db):
    frames = draw(500, snr_db, (64, users, 1), channel=omod.Rayleigh(1))
    found = [
        errors(run(omod.detector(name, 16, rescale=x), frames), frames) for x in ("auto", 0, 1)
    ]
    assert found[0] <= 1.1 * min(found[1:])


def test_a_stored_network_refuses_options_that_it_was_not_trained_for():
    for option in ({"m_steps": 2}, {"activation": "box"}, {"layers": 3}):
        with pytest.raises(ValueError, match=next(iter(option))):
            omod.load("diem_16qam_128x10_5layers", **option)
    assert omod.load("diem_16qam_128x10_5layers", m_steps=1, rescale=False).rescale is False
