"""Each tuned number of steps and detectors, with a link that is clearly worse without it."""

from dataclasses import replace
from math import inf

import numpy as np
import pytest
import torch
from ablation import Link, check, neutralise
from helpers import DATA, draw, errors, make, run, seeded

import omod_torch as omod
from omod_torch import Clustered, Multipath, Rayleigh
from omod_torch.ops.steps import ON_TENSORS
from omod_torch.steps import fit, units
from omod_torch.steps.sites import CAUTIOUS
from omod_torch.unfolding.envelope import FAR_DB, FAR_LOAD

WIDE = Link((32, 4, 64), 16, 15.0, 8, Rayleigh(8))
EASY = replace(WIDE, qam=4, snr_db=0.0)
CLUSTERED = Link((64, 8, 32), 16, 15.0, 6, Clustered(4, sector=20.0))
CLOSE_USERS = Link((128, 8, 128), 16, 20.0, 8, Clustered(sector=20.0))
SWINGING = replace(CLUSTERED, qam=4, snr_db=30.0, count=20)
FLAT = Link((32, 2, 32), 16, 25.0, 16)
FEW_TAPS = Link((32, 2, 64), 64, 25.0, 16, Rayleigh(4))
ONE_TONE = Link((32, 2, 1), 16, 15.0, 200)
TWO_TONES = Link((32, 4, 2), 16, 25.0, 200, Rayleigh(2))
FLIPPING = Link(
    (16, 2, 1), 16, 15.0, 24, bits=3, faults={"flip_rate": 0.02}, sample={"symbols_per_channel": 64}
)
LINEAR = Link((64, 2, 64), 16, 5.0, 12, Rayleigh(8), detector="bussgang")
PAPER = Link((64, 5, 128), 16, 5.0, 4, Multipath())


def told(link, error_db, **changes):
    return replace(link, faults={"noise_error_db": error_db}, **changes)


TABLE = [
    ("steps.sites.MOST_RATIO", 1 - 1e-6, WIDE, "errors"),
    ("steps.faults.LEAST_FLIP_RATE", 0.0, FLIPPING, "iterations"),
    ("steps.faults.SIGNIFICANT", 0.1, ONE_TONE, "errors"),
    ("steps.faults._STUCK_VARIANCE", 0.0, replace(WIDE, bits=3, faults={"stuck": 3}), "errors"),
    ("steps.faults._FEWEST_SAMPLES", 0, ONE_TONE, "errors"),
    ("steps.faults.NOISE_FALL", 1e6, told(FEW_TAPS, 15, snr_db=15.0, bits=3), "suspect"),
    ("steps.faults._MOST_GROWTH", 1e6, replace(WIDE, faults={"inverted": 2}), "dishonesty"),
    ("steps.lists.CLOSE", 2.0, CLOSE_USERS, "errors"),
    ("steps.lists.LIST_SIZE", 1, ONE_TONE, "dishonesty"),
    ("steps.averaging.FEWEST_TONES", 0, TWO_TONES, "errors"),
    ("steps.averaging.FEW_UNKNOWNS", 0, FLAT, "errors"),
    ("steps.lmmse._LOSS_TAKEN", 0.0, Link((32, 2, 64), 64, 20.0, 32, Rayleigh(2)), "dishonesty"),
    ("steps.lmmse._LOSS_TAKEN", 1.0, Link((32, 3, 64), 16, 18.0, 32, Rayleigh(2)), "iterations"),
    ("detectors.ep.SURE", inf, Link((8, 1, 16), 4, 8.0, 1000), "dishonesty"),
    ("steps.sites.PATIENCE", 100, CLUSTERED, "errors"),
    ("steps.sites.PATIENCE", 1, WIDE, "iterations"),
    ("detectors.ep.AVERAGED.late", CAUTIOUS._replace(likelihood=0.0), CLUSTERED, "errors"),
    ("detectors.ep.AVERAGED.late", CAUTIOUS._replace(prior=0.0), SWINGING, "iterations"),
    ("detectors.ep.AVERAGED.late", CAUTIOUS._replace(caution=0.0), FEW_TAPS, "errors"),
    ("steps.ep.START_ITERATIONS", 1, Link((128, 2, 64), 256, 35.0, 4), "iterations"),
    ("steps.fit.FALSE_ALARMS", 1.0, Link((16, 2, 1), 4, 5.0, 400, detector="bussgang"), "suspect"),
    ("steps.fit._NOISE_SLACK", 1.0, told(LINEAR, -3), "suspect"),
    ("steps.fit._MOST_LOAD", 10.0, Link((8, 8, 32), 4, -10.0, 8, Rayleigh(8)), "suspect"),
    ("steps.fit._RELATED", 1.0, replace(LINEAR, qam=4, snr_db=30.0), "suspect"),
    ("steps.fit._LEAST_SOUND", 0.0, replace(WIDE, faults={"flip_rate": 0.15}), "trusted"),
    ("steps.fit._NOISIER", inf, told(EASY, -25), "trusted"),
    ("steps.fit._NOISIER", 1.0, told(EASY, -10), "suspect"),
    ("steps.fit._NOISIER_SHARE", 0.0, told(WIDE, -25, snr_db=22.0), "suspect"),
    ("steps.fit._CLEANER", inf, replace(PAPER, mistake=lambda h: h / 11), "trusted"),
    (
        "steps.fit._CLEANER",
        1.0,
        Link((64, 4, 64), 4, 5.0, 8, Rayleigh(8), faults={"noise_error_db": 8}),
        "suspect",
    ),
    (
        "steps.fit._CLEANER_SHARE",
        0.0,
        Link((32, 2, 64), 256, 30.0, 8, Rayleigh(8), 3, {"noise_error_db": 22}),
        "suspect",
    ),
    (
        "unfolding.detector.Detector.habits",
        fit.Habits(0.0),
        replace(WIDE, snr_db=30.0, detector="zf"),
        "suspect",
    ),
]


@pytest.mark.parametrize("row", TABLE, ids=lambda row: f"{row[0]}={row[1]}")
def test_a_link_is_clearly_worse_without(row, monkeypatch):
    check(monkeypatch, *row)


def test_locality_spares_a_twentieth_of_the_errors_of_a_loaded_link(monkeypatch):
    before = (loaded := Link((16, 8, 32), 4, 15.0, 200, Rayleigh(8))).outcome()
    neutralise(monkeypatch, "detectors.ep.AVERAGED.late", CAUTIOUS._replace(locality=0.0))
    assert loaded.outcome().errors > 1.05 * before.errors


def test_what_a_network_is_allowed_to_miss(quiet):
    """Less makes sound frames suspect, and more lets wrong ones pass."""

    def suspect(model, frames, h, **habits):
        model.habits = model.habits._replace(**habits)
        return int(model(frames.q, h, frames.noise_var).suspect.sum())

    frames, first = draw(8, 30.0, (64, 6, 128)), omod.load(DATA / "v1" / "diem.safetensors")
    assert suspect(first, frames, frames.h) == 0 < suspect(first, frames, frames.h, error=0.0)
    frames, model = draw(12, 20.0, (64, 5, 32)), make("diem")
    wrong = torch.cat((frames.h[:, :, :1].conj(), frames.h[:, :, 1:]), 2)
    assert suspect(model, frames, wrong) > suspect(model, frames, wrong, error=1.5) + 3
    frames = draw(8, 10.0, (128, 10, 32), impairments=omod.Impairments(flip_rate=0.015))
    model = make("diem")
    assert suspect(model, frames, frames.h) == 0 and errors(run(model, frames), frames) < 20
    assert suspect(model, frames, frames.h, wrong_signs=0.0) == 8


def test_a_network_is_still_sound_where_it_starts_to_warn(quiet):
    """There DIEM's LLRs begin to be off, and beyond it its errors too."""
    model = make("diem")

    def dishonesty(margin_db):
        result = run(model, frames := draw(8, -12.0 - margin_db, (128, 10, 32)))
        return errors(result, frames) / float((-result.llr.abs()).sigmoid().sum())

    def loss(factor):
        frames = draw(24, 3.0, (128, round(10 * factor), 32))
        return errors(run(model, frames), frames) / errors(run(make("ep"), frames), frames)

    assert dishonesty(0) < 1.1 < 1.3 < dishonesty(FAR_DB) < 1.5
    assert loss(FAR_LOAD) < 1.15 < 1.5 < loss(FAR_LOAD**2)


@pytest.mark.parametrize("angle", [0.1, 0.3, 0.8, 1.5])
def test_the_misfit_has_the_stated_mean_and_lies_within_chance_of_it(angle):
    mean = (angle - np.sin(angle) * np.cos(angle)) / np.pi
    share = torch.tensor(np.cos(angle) ** 2)
    assert float(fit._misfit(ON_TENSORS, share)) == pytest.approx(mean, rel=0.015)
    z, other = torch.randn(2, 10_000, 128, generator=seeded())
    found = (z.square() * (z * (z + np.tan(angle) * other) < 0)).sum(1) / z.square().sum(1)
    below, above = fit._chance(ON_TENSORS, torch.tensor(mean), torch.tensor(128))
    for beyond in (found < mean - below, found > mean + above):
        assert beyond.float().mean() <= fit.FALSE_ALARMS


@pytest.mark.parametrize("spread", [0.0, 1.0, 5.0, 50.0])
def test_the_slope_of_one_bit_is_its_mean_fisher_information(spread):
    u = torch.linspace(-6, 6, 20_001, dtype=torch.float64)
    density, x = (-u.square() / 2).softmax(0), (spread * u).clamp(-7, 7)
    information = (-x.square()).exp() / (2 * np.pi * torch.special.ndtr(x) * torch.special.ndtr(-x))
    found = units.one_bit_slope(torch.tensor(1.0), spread)
    assert float(found) == pytest.approx(float(density @ information), rel=0.03)


def test_the_last_few_symbols_settle(monkeypatch):
    """On the paper's kind of link, both constants bring the LLRs nearer to their limit in time."""
    frames = omod.System(128, 10, 128, 16).sample(6, 5.0, seeded())

    def run(**options):
        ep = omod.detector("ep", 16, backend="portable", **options)
        result = ep(frames.q, frames.h, frames.noise_var)
        return result.llr.sigmoid(), result.iterations.sum()

    limit, (found, iterations) = run(tol=0.0)[0], run()
    with monkeypatch.context() as patch:
        neutralise(patch, "steps.ep.FEW_IN_DOUBT", 1e-9)
        assert (run()[0] - limit).norm() > 1.2 * (found - limit).norm()
    neutralise(monkeypatch, "steps.faults.SLACK", 0.0)
    assert run()[1] > iterations


def test_a_frame_that_settles_in_its_last_iteration_has_settled():
    f = omod.System(32, 6, 32, 16, channel=omod.Clustered(4)).sample(8, 10.0, seeded())
    free = omod.detector("ep", 16, max_iterations=60)(f.q, f.h, f.noise_var)
    late = [k for k, count in enumerate(free.iterations.tolist()) if 8 < count < 60]
    assert late
    for k in late[:2]:
        held = omod.detector("ep", 16, max_iterations=int(free.iterations[k]))
        assert torch.allclose(held(f.q[k], f.h[k], f.noise_var[k]).llr, free.llr[k], atol=1e-2)
