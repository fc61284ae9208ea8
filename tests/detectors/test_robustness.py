"""Real arrays: uneven, broken, and on channels that the paper's model does not cover."""

import warnings

import pytest
import torch
from helpers import ALL, draw, errors, evaluate, make, relative, run, seeded

import omod_torch as omod
from benchmarks.hard_links import LINKS, TONES
from omod_torch.steps import lists

pytestmark = pytest.mark.filterwarnings("ignore::omod_torch.OutsideTrainingWarning")
SIZE = (64, 5, 128)
NO_DC = torch.arange(128) > 0


def faulty(count=8, snr=5.0, bits=1, qam=16, sample=None, **faults):
    options = {"data_tones": NO_DC, "adc_bits": bits, "impairments": omod.Impairments(**faults)}
    return draw(count, snr, SIZE, qam, sample=sample, **options)


def predicted(result, tones=slice(None)):
    return float((-result.llr[..., tones, :].abs()).sigmoid().sum())


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("name", LINKS)
def test_the_hard_links(name):
    system, snrs = LINKS[name]
    frames = system.sample(64 if system.subcarriers == 64 else 8, snrs[0], seeded(5))
    found = {
        n: run(make(n, data_tones=TONES[system.subcarriers]), frames)
        for n in ("bussgang", "box_aiem", "ep", "deep_amp", "diem")
    }
    count = {n: errors(result, frames) for n, result in found.items()}
    assert max(count["ep"], count["deep_amp"]) <= 1.1 * count["box_aiem"]
    assert count["diem"] <= count["bussgang"] or found["diem"].suspect.any()
    for n in ("ep", "deep_amp"):
        assert not found[n].suspect.any()
        assert count[n] < 200 or 0.5 < predicted(found[n], system.data_tones) / count[n] < 2


@pytest.mark.parametrize("backend", ["fused", "portable"])
@pytest.mark.parametrize(
    ("bits", "qam", "snr"), [(1, 16, 5.0), (1, 4, -5.0), (3, 64, 3.0), (2, 256, 20.0)]
)
def test_ep_finds_and_mends_every_fault_at_once(bits, qam, snr, backend):
    frames = faulty(
        4, snr, bits, qam, stuck=1, inverted=1, offset=0.2, flip_rate=0.005, noise_error_db=7
    )
    ep = omod.detector("ep", qam, data_tones=NO_DC, adc_bits=bits, backend=backend)
    result, sound = run(ep, frames, adc_step=frames.adc_step), faulty(4, snr, bits, qam)
    learned, working = result.calibration, frames.flip_rate != 0.5
    assert (learned.flip_rate - frames.flip_rate).abs().max() < 0.08
    assert learned.flip_rate[frames.flip_rate < 0.1].mean() == pytest.approx(0.005, abs=0.004)
    assert relative(learned.offset[working], frames.offset[working]) < 0.4
    ratio = learned.noise_var / frames.true_noise_var
    assert snr > 10 or (ratio.min() > 0.6 and ratio.max() < 1.6)
    cost = 4 if qam == 256 else 2.2  # what is left of an offset matters to so dense a grid
    assert errors(result, frames) <= cost * errors(run(ep, sound), sound) + 15
    assert not result.suspect.any()


def test_a_sound_array_is_reported_as_sound():
    frames = faulty()
    learned = run(make("ep", data_tones=NO_DC), frames).calibration
    assert (
        learned.flip_rate.max() < 0.01
        and learned.offset.abs().mean() < 0.01 * frames.received.std()
    )
    assert (
        run(make("zf"), frames).calibration is None
        and run(make("diem"), frames).calibration is None
    )


def test_symbols_on_one_channel_share_what_is_learned():
    frames = faulty(4, sample={"symbols_per_channel": 6}, offset=0.3)
    ep = make("ep", data_tones=NO_DC)
    shared, alone = (
        run(ep, frames).calibration,
        ep(frames.q[:, :1], frames.h, frames.noise_var).calibration,
    )
    assert shared.offset.shape == (4, 6, 64) and torch.equal(
        shared.offset[:, 0], shared.offset[:, 5]
    )
    assert relative(shared.offset[:, :1], frames.offset) < 0.7 * relative(
        alone.offset, frames.offset
    )


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("name", ["ep", "deep_amp"])
@pytest.mark.parametrize("link", ["line of sight", "clustered users", "unequal users"])
def test_more_snr_never_costs_much(name, link):
    system = LINKS[link][0]
    frames = [system.sample(8, snr, seeded(6)) for snr in (10.0, 20.0, 30.0, 40.0)]
    counts = [errors(run(make(name, data_tones=system.data_tones), f), f) for f in frames]
    assert all(count <= 1.25 * min(counts[:i]) + 10 for i, count in enumerate(counts) if i)


def test_close_users_are_decided_together(monkeypatch):
    system = LINKS["clustered users"][0]
    frames, ep = system.sample(12, 15.0, seeded(7)), make("ep", data_tones=system.data_tones)
    together = errors(run(ep, frames), frames)
    monkeypatch.setattr(lists, "CLOSE", 2.0)
    assert together < 0.85 * errors(run(ep, frames), frames)


MISTAKES = {
    "conjugated": lambda h: h.conj(),
    "reversed": lambda h: h.flip(-1),
    "centred": lambda h: torch.fft.fftshift(h, -1),
    "another frame's": lambda h: h.roll(1, 0),
}


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("snr", [-8.0, 15.0])
def test_a_wrong_channel_is_suspect_and_its_llrs_say_so(name, snr):
    frames = draw(4, snr, SIZE)
    h = torch.stack([change(frames.h)[i] for i, change in enumerate(MISTAKES.values())])
    with pytest.warns(omod.MismatchWarning, match="conjugated") as caught:
        result = make(name)(
            torch.cat((frames.q, frames.q)), torch.cat((h, frames.h)), frames.noise_var[0]
        )
    assert len(caught) == 1 and result.suspect.tolist() == [True] * 4 + [False] * 4
    if result.llr is not None:
        assert (-result.llr[:4].abs()).sigmoid().mean() > 0.28 and result.llr[4:].abs().max() > 5
        assert name == "diem" or torch.equal(result.llr > 0, result.bits > 0)


@pytest.mark.parametrize("name", ALL)
def test_a_matched_link_raises_no_alarm(name):
    frames = draw(100, torch.linspace(-10, 30, 100), SIZE)
    with warnings.catch_warnings():
        warnings.simplefilter("error", omod.MismatchWarning)
        assert not run(
            make(name, **({"max_iterations": 300} if name == "box_pg" else {})), frames
        ).suspect.any()


def test_a_fault_that_is_not_mended_is_suspect():
    frames = faulty(snr=15.0, inverted=2)
    with pytest.warns(omod.MismatchWarning, match="stuck, inverted or offset"):
        assert run(make("box_aiem", data_tones=NO_DC), frames).suspect.all()


@pytest.mark.parametrize("name", ["zf", "ep"])
def test_a_normalised_channel_shows_too_much_signal(name):
    frames = draw(2, 5.0, SIZE)
    with pytest.warns(omod.MismatchWarning, match="unnormalised"):
        assert make(name)(frames.q, frames.h / 128**0.5, frames.noise_var).suspect.all()


def test_without_checks_there_is_a_tensor_and_no_warning():
    frames = draw(2, 5.0, SIZE)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert make("deep_amp", check_inputs=False)(
            frames.q, frames.h.conj(), frames.noise_var
        ).suspect.all()


def test_evaluation_counts_and_tells_suspect_frames(tmp_path):
    with pytest.warns(omod.MismatchWarning, match=r"box_aiem at 15 dB \(4 of 4\)"):
        rows = evaluate(
            tmp_path,
            "impairments.inverted=2",
            "detectors=[box_aiem,ep,genie]",
            "snr_db=[15]",
            "max_frames=4",
        )
    assert [row["suspect_frames"] for row in rows.values()] == [4, 0, None]
    assert rows["genie", 15]["bit_errors"] == 0


@pytest.mark.parametrize("bits", [1, 3])
@pytest.mark.parametrize(
    "faults", [{"offset": 0.3}, {"stuck": 3}, {"gain_spread_db": 20}, {"flip_rate": 0.01}]
)
def test_faulty_antennas_do_not_spoil_the_channel_estimate(faults, bits):
    def error(**faults):
        options = {
            "channel": omod.Rayleigh(8),
            "impairments": omod.Impairments(**faults),
            "adc_bits": bits,
        }
        frames = draw(3, 10.0, (32, 4, 64), sample={"pilots": 12}, **options)
        found = omod.estimate_channel(
            frames.pilot_q,
            frames.pilots,
            frames.noise_var,
            taps=8,
            gain=1.0,
            adc_bits=bits,
            adc_step=frames.adc_step,
        )
        working = frames.flip_rate != 0.5 if faults else slice(None)
        assert not faults or not found.h[~working].any()
        return (found.h - frames.h)[working].abs().square().mean()

    assert error(**faults) < (1.7 if "gain_spread_db" in faults else 1.25) * error()


@pytest.mark.parametrize("fault", ["none", "offset", "stuck", "inverted"])
@pytest.mark.parametrize(
    "prior", [omod.GaussianPrior(), omod.BoxPrior(3), omod.ConstellationPrior(16)]
)
def test_regression_with_ep_finds_a_faulty_sensor(fault, prior):
    generator, sensors = seeded(1), torch.arange(1600) // 100
    a = torch.randn(1600, 6, generator=generator) * torch.logspace(-0.7, 0.5, 16)[sensors, None]
    theta, last = torch.tensor([1.0, -1, 1, 3, -1, 1]), sensors == 12
    y = (a @ theta + torch.randn(1600, generator=generator) + 3 * last * (fault == "offset")).sign()
    y = torch.where(last, {"stuck": 1.0, "inverted": -y}.get(fault, y), y)
    fit = omod.quantized_regression(y, a, 1.0, prior, "ep", sensors=sensors)
    assert relative(fit.estimate, theta) < 0.12 and fit.variance.shape == (6,)
    assert fit.calibration.flip_rate[12] == pytest.approx(
        {"stuck": 0.5, "inverted": 1}.get(fault, 0), abs=0.05
    )
    assert fit.calibration.offset[12] == pytest.approx(3 * (fault == "offset"), abs=0.8)
