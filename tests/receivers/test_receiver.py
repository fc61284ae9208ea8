"""The whole receiver, against `ep` with the true channel."""

import warnings

import pytest
import torch
from helpers import draw, errors, evaluate, relative, run, seeded

import omod_torch as omod
from omod_torch.link import stream
from omod_torch.receivers.channel_prior import by_delay, decorrelated
from omod_torch.sionna import ThreeGpp

SIZE = (64, 4, 128)
NO_DC = torch.arange(128) > 0


def slots(count=2, snr_db=0.0, pilots=2, sample=(), size=SIZE, **system):
    options = {"pilots": pilots, "symbols_per_channel": 14 - pilots} | dict(sample)
    return draw(count, snr_db, size, sample=options, **system)


def receive(frames, qam=16, call=(), **options):
    receiver = omod.receiver(qam, **({"taps": 16, "gain": 16.0} | options))
    given = {"noise_var": frames.noise_var[:, 0]} | dict(call)
    return receiver(frames.q, frames.pilot_q, frames.pilots, **given)


def excess(result, frames, qam=16, **link):
    """The errors over those with the true channel."""
    perfect = errors(run(omod.detector("ep", qam, **link), frames), frames)
    assert perfect > 50
    return errors(result, frames) / perfect


def test_the_papers_link_with_one_pilot():
    frames = slots(4, 5.0, 1, size=(128, 10, 256))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = receive(frames)
    assert excess(result, frames) < 2 and not result.suspect.any()
    assert result.llr.shape == frames.bits.shape and result.h.shape == (4, 128, 10, 256)
    assert 1 / 1.5 < (-result.llr.abs()).sigmoid().sum() / errors(result, frames) < 1.5
    error = (result.h - frames.h[:, 0]).abs().square().mean()
    assert 0.5 < error / result.error_var.mean() < 2


@pytest.mark.parametrize(
    ("qam", "snr_db", "link"),
    [
        (4, -13.0, {}),
        (64, 6.0, {}),
        ("8psk", -5.0, {}),
        (16, -7.0, {"adc_bits": 3}),
        (16, -3.0, {"data_tones": omod.centre_tones(100, 128)}),
    ],
)
def test_any_constellation_adc_and_tones(qam, snr_db, link):
    frames = slots(snr_db=snr_db, qam=qam, **link)
    assert excess(receive(frames, qam, **link), frames, qam, **link) < 1.8


@pytest.mark.parametrize(
    "fault", [{"gain_spread_db": 20}, {"stuck": 2}, {"offset": 0.3}, {"flip_rate": 0.005}]
)
def test_faulty_antennas_cost_it_no_more_than_they_cost_ep(fault):
    frames = slots(data_tones=NO_DC, impairments=omod.Impairments(**fault))
    assert excess(receive(frames, data_tones=NO_DC), frames, data_tones=NO_DC) < 1.8


def test_back_ends_and_precisions_agree():
    frames = slots(1, size=(32, 2, 64))
    fused = receive(frames)
    assert relative(receive(frames, backend="portable").h, fused.h) < 0.01
    frames.pilots = frames.pilots.to(torch.complex128)
    assert relative(receive(frames).h, fused.h) < 0.01


def test_it_finds_the_noise_level_and_needs_no_exact_number_of_taps():
    frames = slots()
    blind = receive(frames, call={"noise_var": None})
    assert torch.allclose(blind.calibration.noise_var, frames.noise_var, rtol=0.25)
    for result in (blind, receive(frames, taps=12), receive(frames, taps=32)):
        assert excess(result, frames) < 1.8


@pytest.mark.filterwarnings("ignore::omod_torch.MismatchWarning")
def test_taps_that_the_pilots_cannot_reach_are_named():
    frames = slots(1, 10.0, 1, size=(64, 4, 64), channel=omod.Rayleigh(20, gain=16.0))
    with pytest.warns(omod.ShortWindowWarning, match="Raise taps"):
        receive(frames, taps=16)


@pytest.mark.parametrize("sample", [{}, {"pilot_symbols": [2, 11], "pilot_comb": 2}])
def test_it_tracks_doppler_and_frequency_offsets(sample):
    frames = slots(sample=sample, channel=omod.Multipath(speed=60), frequency_offset=0.02)
    places = sample.get("pilot_symbols")
    result = receive(frames, pilot_symbols=places)
    assert excess(result, frames) < 2.2 and relative(result.h_by_symbol, frames.h) < 0.2
    with pytest.warns(UserWarning) as caught:
        assert excess(receive(frames, pilot_symbols=places, moving=False), frames) > 5
    assert any("moving=False" in str(w.message) for w in caught)


@pytest.mark.parametrize("offset", [0.0, 0.003, 0.02, 0.04])
def test_it_notices_an_offset_on_a_channel_at_rest(offset):
    frames = slots(size=(64, 5, 128), frequency_offset=offset)
    result = receive(frames)
    assert excess(result, frames) < 2.2 and (result.h_by_symbol.shape[1] > 1) == (offset > 0)


def test_the_prior_helps_where_angles_have_structure_and_never_hurts():
    def errors_of(frames):
        found = (receive(frames, prior=prior) for prior in ("channel_prior", None))
        return [relative(x.h, frames.h[:, 0]) for x in found]

    ours, plain = errors_of(slots())
    assert ours < 0.8 * plain
    ours, plain = errors_of(slots(channel=omod.Rayleigh(16, gain=16.0)))
    assert ours < 1.01 * plain

    def uncalibrated(frames, antennas, users, subcarriers, generator):
        phases = torch.exp(2j * torch.pi * torch.rand(antennas, 1, 1, generator=generator))
        return omod.Multipath()(frames, antennas, users, subcarriers, generator) * phases

    uncalibrated.gain, uncalibrated.taps = 16.0, 16
    ours, plain = errors_of(slots(channel=uncalibrated))
    assert ours < 1.01 * plain


@pytest.mark.filterwarnings("ignore::omod_torch.ShortWindowWarning")
def test_wrong_pilots_are_suspect():
    frames = slots(1)
    frames.pilots = frames.pilots.conj()
    with pytest.warns(omod.MismatchWarning):
        result = receive(frames)
    assert result.suspect.all() and (-result.llr.abs()).sigmoid().mean() > 0.1


def test_known_bits_improve_the_channel_and_llrs_stay_extrinsic():
    frames = slots(1, -14.0, 1)
    helped = receive(frames, call={"prior_llr": 20.0 * (2 * frames.bits - 1)})
    assert relative(helped.h, frames.h[:, 0]) < 0.96 * relative(receive(frames).h, frames.h[:, 0])
    assert errors(helped, frames) < 0.001 * frames.bits.numel()
    assert ((helped.llr > 0) != frames.bits.bool()).float().mean() > 0.02


def test_wrong_input_names_its_cause():
    f, receiver = slots(1, size=(16, 2, 32), pilots=1), omod.receiver(16, taps=8, gain=16.0)
    mute = f.pilots * torch.tensor([[1], [0]])
    for given, cause in [
        ((f.q[:, 0], f.pilot_q, f.pilots), r"q must be complex \[B, T, M, W\]"),
        ((f.q * 0.5, f.pilot_q, f.pilots), "omod.signs"),
        ((f.q, f.pilot_q * torch.nan, f.pilots), "pilot_q must hold"),
        ((f.q, f.pilot_q, f.pilots[..., :16]), "Expected pilot_q"),
        ((f.q, f.pilot_q, mute), "Every user must send a pilot"),
        ((f.q, f.pilot_q, f.pilots, -1.0), "noise_var must be finite"),
    ]:
        with pytest.raises(ValueError, match=cause):
            receiver(*given)
    with pytest.raises(ValueError, match="32 pilot samples are fewer than 2 users × 17 taps"):
        receive(f, taps=17)
    with pytest.raises(ValueError, match="pilot_symbols must be 1 different places"):
        receive(f, taps=8, pilot_symbols=[14])
    with pytest.raises(ValueError, match="no channel prior"):
        receive(f, prior="diem_16qam_128x10")


@pytest.mark.usefixtures("quiet")
def test_joint_csi_in_an_evaluation(tmp_path):
    link = ["system.subcarriers=64", "symbols_per_channel=13", "snr_db=[0]", "max_frames=3"]
    joint, alone = (
        evaluate(tmp_path / csi, *link, f"csi={csi}", "csi.pilots=1", "detectors=[ep,deep_amp]")
        for csi in ("joint", "estimated")
    )
    for key, row in joint.items():
        assert row["bits"] == alone[key]["bits"] and row["ber"] < 0.4 * alone[key]["ber"]


def test_a_prior_is_trained_stored_and_used_like_any_model(tmp_path):
    torch.manual_seed(0)
    prior, system = omod.ChannelPrior(4), omod.System(32, 2, 32, 16, channel=omod.Multipath(4, 1))
    taps = system.channel(8, 32, 1, 32, seeded())[:, :, 0]
    noisy = taps + torch.randn(taps.shape, dtype=taps.dtype, generator=seeded(1))
    before = relative(prior(noisy, torch.ones(8, 4)).taps, taps)
    options = {"max_steps": 60, "validation_frames": 2, "progress": False}
    omod.train(prior, system, snr_range=(-5, 10), output_dir=tmp_path, **options)
    found = omod.load(tmp_path)(noisy, torch.ones(8, 4)).taps
    assert relative(found, taps) < 0.8 * before
    assert torch.equal(found, prior(noisy, torch.ones(8, 4)).taps)
    assert omod.receiver(16, taps=4, gain=4.0, prior=tmp_path).prior.width == 4


@pytest.mark.parametrize("error_db", [-30, 30])
def test_a_wrong_guess_of_the_noise_costs_nothing_or_is_named(error_db):
    frames = slots()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        guess = frames.noise_var[:, 0] * 10 ** (error_db / 10)
        result = receive(frames, call={"noise_var": guess})
    named = any("noise" in str(w.message) for w in caught)
    assert named or errors(result, frames) < 1.15 * errors(receive(frames), frames)


def test_a_silent_slot_costs_the_others_nothing():
    frames = slots(3, size=(32, 2, 64))
    expected = receive(frames)
    frames.q[1] = frames.pilot_q[1] = 1 + 1j
    with pytest.warns(omod.MismatchWarning, match="silent"):
        result = receive(frames)
    assert result.suspect[1].all() and not result.llr[1].any() and result.h.isfinite().all()
    assert torch.equal(result.llr[::2], expected.llr[::2])


@pytest.mark.filterwarnings("ignore::omod_torch.MismatchWarning")
def test_pilots_that_differ_by_a_delay_within_the_window_are_named():
    frames = slots(1, size=(32, 2, 64), channel=omod.Rayleigh(4, gain=16.0))
    frames.pilots[:, :, 1] = frames.pilots[:, :, 0] * (-1) ** torch.arange(64)  # 32 samples later
    frames.pilots[:, :, 1] *= torch.exp(2j * torch.pi * torch.arange(64) * 22 / 64)
    given = frames.pilot_q, frames.pilots, 1.0
    for run_with in (
        lambda taps: receive(frames, taps=taps),
        lambda taps: omod.estimate_channel(*given, taps=taps, gain=16.0),
    ):
        with pytest.warns(omod.AmbiguousPilotsWarning, match=r"users \[0, 1\]"):
            run_with(16)
    with warnings.catch_warnings():
        warnings.simplefilter("error", omod.AmbiguousPilotsWarning)
        omod.estimate_channel(*given, taps=8, gain=16.0)


def test_a_flat_channel_gets_the_errors_of_ep():
    frames = slots(4, 20.0, size=(16, 1, 64), qam="8psk", channel=omod.Rayleigh(1))
    result = receive(frames, "8psk", taps=1, gain=1.0)
    assert errors(result, frames) < 0.004 * frames.bits.numel()
    assert result.h.shape == (4, 16, 1, 64) and result.calibration.noise_var.shape == (4, 1)


def test_paths_between_samples_are_denoised_along_their_components():
    generator, delays = seeded(), torch.tensor([4.5, 6.3, 9.6])
    pulses = torch.sinc(torch.arange(24) - delays[:, None]).to(torch.complex64)
    taps = torch.randn(4, 128, 3, dtype=torch.complex64, generator=generator) @ pulses
    noisy = taps + 0.03 * torch.randn(taps.shape, dtype=taps.dtype, generator=generator)
    error_var = torch.full((4, 24), 0.03**2)
    found = decorrelated(by_delay, noisy, error_var)
    assert relative(found.taps, taps) < 0.5 * relative(by_delay(noisy, error_var).taps, taps)
    error = (found.taps - taps).abs().square().mean()
    assert float(found.error_var.mean()) == pytest.approx(float(error), rel=0.2)


@pytest.mark.usefixtures("quiet")
def test_a_slot_that_is_lost_in_noise_states_a_true_error():
    system = omod.System(16, 2, 32, 4, channel=omod.Rayleigh(4))
    f = system.sample(4, -20.0, torch.Generator().manual_seed(0), pilots=2, symbols_per_channel=4)
    result = omod.receiver(4, taps=4, gain=1.0)(f.q, f.pilot_q, f.pilots)
    assert 0.5 < (result.h - f.h[:, 0]).abs().square().mean() / result.error_var.mean() < 2


@pytest.mark.usefixtures("quiet")
def test_several_bits_at_a_low_snr_do_not_take_the_noise_for_taps():
    system = omod.System(32, 4, 64, 4, channel=omod.Multipath(1), adc_bits=3)
    f = system.sample(2, -10.0, torch.Generator().manual_seed(0), pilots=2, symbols_per_channel=6)
    receiver = omod.receiver(4, taps=1, gain=1.0, adc_bits=3)
    result = receiver(f.q, f.pilot_q, f.pilots, f.noise_var[:, 0], adc_step=f.adc_step[:, 0])
    assert (result.bits != f.bits).float().mean() < 0.33


def test_the_taps_of_a_moving_channel_settle_without_the_learned_prior():
    """With one set of eigenvectors for both solves, this slot has 438 errors."""
    channel = ThreeGpp("umi", speed=60)
    system = omod.System(128, 10, 256, 16, channel=channel, frequency_offset=0.02)
    f = system.sample(1, 5.0, stream("evaluation", 0, 0), pilots=2, symbols_per_channel=12)
    receiver = omod.receiver(16, taps=24, gain=16.0, prior=None)
    result = receiver(f.q, f.pilot_q, f.pilots, f.noise_var[:, 0])
    assert (result.bits != f.bits).sum() < 160
