"""`compare`, `snr_at` and the band of several seeds, where the truth is known."""

import math

import made_up
import numpy as np
import pytest
from calibration import pairs
from scipy import special

import omod_torch as omod
from omod_torch.evaluation import ratios
from omod_torch.evaluation.comparisons import crossing
from omod_torch.evaluation.points import Point


@pytest.fixture
def p_alone(monkeypatch):
    """Spares the search for the interval's ends."""
    monkeypatch.setattr(ratios, "_inverted", lambda p_of, *_: ratios.Ratio(1, 0, 0, p_of(0.0)))


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("many", {}),
        ("few", {}),
        ("lost", {}),
        ("bursts", {"target": 400}),
        ("many", {"target": 300, "seeds": (3, 3), "spread": (0.3, 0.3)}),
        ("many", {"seeds": (3, 3)}),
        ("many", {"seeds": (2, 2), "spread": (0.8, 0.8)}),
        ("many", {"seeds": (2, 6), "spread": (0.3, 0.3)}),
        ("many", {"seeds": (1, 3), "spread": (0.3, 0.3)}),
        ("many", {"seeds": (3, 1), "spread": (0.3, 0)}),
        ("few", {"seeds": (3, 2), "spread": (0.3, 0.3)}),
        ("own weak frames", {"seeds": (2, 1), "spread": (0.2, 0)}),
    ],
)
def test_equal_methods_differ_in_one_run_of_twenty(kind, options, p_alone):
    found = [ratios.paired(a, b).p < 0.05 for a, b in pairs(700, kind, **options)]
    assert 0.02 <= np.mean(found) <= 0.08


def test_three_seeds_each_find_a_real_difference(p_alone):
    runs = pairs(100, "many", (3, 3), (0.3, 0.1), ratio=5)
    assert np.mean([ratios.paired(a, b).p < 0.05 for a, b in runs]) > 0.95


@pytest.mark.parametrize(("kind", "seeds"), [("few", 1), ("bursts", 1), ("many", 3)])
def test_the_interval_holds_the_true_ratio_and_agrees_with_p(kind, seeds):
    spread = (0.2 * (seeds > 1),) * 2
    found = [ratios.paired(*pair) for pair in pairs(60, kind, (seeds,) * 2, spread, ratio=1.7)]
    assert np.mean([x.ratio_low <= 1.7 <= x.ratio_high for x in found]) >= 0.88
    assert all((x.p < 0.05) != (x.ratio_low <= 1 <= x.ratio_high) for x in found)
    assert all(x.ratio_low <= x.ratio <= x.ratio_high for x in found)
    assert np.median([x.ratio_high / x.ratio_low for x in found]) < 7


def compared(a, b):
    return made_up.report({"a": {0: a}, "b": {0: b}}).compare("a", "b")[0]


def test_pairing_sees_what_two_intervals_hide():
    hard = np.random.default_rng(0).poisson(np.random.default_rng(1).gamma(0.5, 40, 50))
    report = made_up.report({"a": {0: [hard + hard // 10 + 1]}, "b": {0: [hard]}})
    (a, b), (found,) = report.rows, report.compare("a", "b")
    assert a["ber_low"] < b["ber"] and found["p"] < 1e-6
    assert found["ratio"] == pytest.approx(a["ber"] / b["ber"]) and found["ratio_low"] > 1.05
    mirrored = report.compare("b", "a")[0]
    assert mirrored["ratio_high"] == pytest.approx(1 / found["ratio_low"], rel=1e-3)


def test_few_errors_make_no_finding():
    none, one, some = np.zeros(40, int), np.eye(40, dtype=int)[0], np.arange(40) % 4 // 3
    assert compared([none], [none])["ratio"] is None and compared([none], [none])["p"] == 1
    assert compared([3000 * one], [none])["p"] >= 0.5  # they all fell in one frame
    six, five = ([np.roll(np.arange(40) < n, k) * 1 for k in (0, 20)] for n in (6, 5))
    assert compared(six, five)["p"] > 0.05  # although the seeds of each agree exactly
    assert compared([x * 100 for x in six], [np.roll(x, 7) * 110 for x in five])["p"] > 0.05
    same = compared([some], [some])
    assert same["p"] == 1 and same["ratio_low"] < 0.8 and same["ratio_high"] > 1.25
    found = compared([some], [none])
    assert found["ratio"] == found["ratio_high"] == math.inf and 1.5 < found["ratio_low"] < 4
    assert found["p"] == pytest.approx(2**-10, abs=1e-3)


def test_a_band_holds_the_mean_of_all_seeds():
    runs = pairs(300, "many", (3, 1), (0.3, 0))
    bands = [Point([made_up.tally(x) for x in a.errors], True).interval("ber") for a, _ in runs]
    assert 0.91 <= np.mean([low <= 1e-3 <= high for low, high in bands]) <= 0.99


def test_the_interval_of_a_crossing_holds_the_truth():
    found = [
        made_up.report({"a": made_up.waterfall(1.5, seeds, seed=k)}).snr_at(ber=1e-3)[0]
        for k in range(40)
        for seeds in (1, 3)
    ]
    assert np.mean([x["low"] <= 6.5 <= x["high"] for x in found]) >= 0.93
    assert np.median([x["high"] - x["low"] for x in found[::2]]) < 1
    assert np.mean([x["snr_db"] for x in found]) == pytest.approx(6.5, abs=0.1)


@pytest.mark.parametrize("snrs", [(0, 5, 10, 15), (0, 5, 10), (5, 10), (4, 6, 8, 10)])
def test_the_interval_of_a_crossing_allows_for_the_bend_between_points(snrs):
    rates = [special.ndtr(-(10 ** (snr / 20))) for snr in snrs]
    found = crossing(snrs, [ratios.Estimate(x, 0.99 * x, 1.01 * x) for x in rates], 1e-2)
    assert found.low <= 20 * math.log10(-special.ndtri(1e-2)) <= found.high < found.low + 2


def test_a_curve_that_does_not_cross_has_no_snr():
    report = made_up.report({"a": made_up.waterfall(), "b": made_up.waterfall(-14)})
    notes = {
        target: [(x["snr_db"] is None, x["note"].split(" ")[0]) for x in report.snr_at(target)]
        for target in (1e-3, 1e-5, 1e-9)
    }
    assert notes[1e-3] == [(False, ""), (True, "passed")]
    assert notes[1e-5][0] == (True, "not") and notes[1e-9][1] == (True, "too")
    assert report.snr_at(ser=2e-3)[0]["snr_db"] == pytest.approx(report.snr_at(1e-3)[0]["snr_db"])
    for wrong in ({}, {"ber": 0}, {"ber": 2}, {"ber": 0.1, "ser": 0.1}, {"bler": 0.1}):
        with pytest.raises((TypeError, ValueError), match="er"):
            report.snr_at(**wrong)


def test_merged_runs_are_compared_within_a_run_or_across_two():
    def run(shift):
        return made_up.report({"a": made_up.waterfall(shift), "b": made_up.waterfall(shift + 5)})

    merged = omod.Report.merge({"near": run(0), "far": run(2.5)})
    within, across = merged.compare("b", "a"), merged.compare("a, far", "a, near")
    assert [x["run"] for x in within] == ["near"] * 4 + ["far"] * 4
    assert within[1]["ratio"] == pytest.approx(10, rel=0.2)
    assert across[1]["ratio"] == pytest.approx(10**0.5, rel=0.2)
    assert merged.compare("far", "near")[:4] == across
    with pytest.raises(ValueError, match="Unknown detector 'c'"):
        merged.compare("c", "a")


@pytest.mark.usefixtures("quiet")
def test_three_seeds_each_show_that_diem_needs_beta():
    system = omod.System(32, 2, 32, 16)
    short = {"max_steps": 8, "validation_frames": 2, "check_frames": 0, "progress": False}

    def seeds(**options):
        models = [omod.DIEM(16, layers=6, **options) for _ in range(3)]
        return [
            omod.train(x, system, snr_range=(8, 12), seed=k, **short) for k, x in enumerate(models)
        ]

    methods = {"diem": seeds(), "no beta": seeds(fixed={"beta": 0})}
    report = omod.evaluate(methods, system, snr_db=[10], max_frames=64, progress=False)
    (found,) = report.compare("no beta", "diem")
    assert found["p"] < 0.01 and found["ratio_low"] > 2
