import pytest
import torch
from emulated import Device
from helpers import draw, errors, make, relative, seeded

import omod_torch as omod

TONES = omod.centre_tones(100, 128)


def estimate(frames, **options):
    return omod.estimate_channel(
        frames.pilot_q, frames.pilots, frames.noise_var.flatten(), taps=15, gain=1.0, **options
    )


def pilots(count=2, snr=10.0, antennas=32, **options):
    options.setdefault("channel", omod.Rayleigh(15))
    return draw(count, snr, (antennas, 8, 128), data_tones=TONES, sample={"pilots": 16}, **options)


def error(found, frames):
    return float((found.h - frames.h)[..., TONES].abs().square().mean())


@pytest.mark.parametrize(("snr", "bits"), [(-5.0, 1), (15.0, 1), (5.0, 3)])
def test_estimators_know_their_own_error(snr, bits):
    frames = pilots(snr=snr, adc_bits=bits)
    found = [
        estimate(frames, method=m, adc_bits=bits, adc_step=frames.adc_step)
        for m in ("bayesian", "least_squares")
    ]
    for each in found:
        assert float(each.error_var.mean()) == pytest.approx(error(each, frames), rel=0.2)
        added = (each.noise_var - frames.noise_var) / (8 * 10 * 100 / 128)
        assert torch.allclose(added, each.error_var, rtol=0.15)  # less the error of the gains
    assert error(found[0], frames) < error(found[1], frames) * (1.02 if bits > 1 else 0.95)


def test_a_learned_profile_helps_on_a_decaying_channel():
    frames = pilots(snr=-5.0, channel=omod.Rayleigh(15, [-3.0 * k for k in range(15)]))
    assert error(estimate(frames), frames) < 0.6 * error(
        estimate(frames, learn_profile=False), frames
    )


def test_ep_with_estimated_csi_meets_its_target():
    frames = pilots(40, antennas=128)
    found = estimate(frames)
    assert (
        errors(make("ep", data_tones=TONES)(frames.q, found.h, found.noise_var), frames)
        < 3.2e-3 * 40 * 3200
    )


def test_no_noise_and_wrong_input():
    frames = pilots(1, torch.inf)
    assert error(estimate(frames), frames) < 0.03
    with pytest.raises(ValueError, match="Expected pilot_q"):
        omod.estimate_channel(frames.pilot_q[:, :3], frames.pilots, 1.0, taps=15, gain=1.0)
    with pytest.raises(ValueError, match="odd integers"):
        omod.estimate_channel(frames.pilot_q * 0.5, frames.pilots, 1.0, taps=15, gain=1.0)


def test_on_a_device_a_frames_estimate_does_not_depend_on_its_batch():
    system = omod.System(16, 2, 32, 16, channel=omod.Rayleigh(4))
    frames = system.sample(3, [-10.0, 10.0, 30.0], seeded(), pilots=2)
    given, options = (frames.pilot_q, frames.pilots, frames.noise_var), {"taps": 12, "gain": 1.0}
    with Device() as device:
        together = omod.estimate_channel(*(x.to(device.name) for x in given), **options).h.cpu()
    assert max(map(relative, together, omod.estimate_channel(*given, **options).h)) < 2e-3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noise_var": None}, "noise_var"),
        ({"adc_step": [1.0, 2.0, 3.0]}, "adc_step must be a real number"),
        ({"learn_profile": "false"}, "True or False"),
    ],
)
def test_wrong_arguments_are_named_and_no_frame_gives_no_estimate(change, message):
    frames = omod.System(8, 2, 16, 16).sample(2, 0.0, seeded(), pilots=2)
    options = {"noise_var": 1.0, "taps": 4, "gain": 1.0}
    with pytest.raises((TypeError, ValueError), match=message):
        omod.estimate_channel(frames.pilot_q, frames.pilots, **options | change)
    assert omod.estimate_channel(frames.pilot_q[:0], frames.pilots[:0], **options).h.shape[0] == 0


@pytest.mark.parametrize("snr", [10.0, 20.0, 30.0])
def test_the_stated_error_holds_on_flat_channels(snr):
    system = omod.System(32, 2, 64, 16, channel=omod.Rayleigh(1))
    f = system.sample(16, snr, torch.Generator().manual_seed(3), pilots=16)
    found = omod.estimate_channel(f.pilot_q, f.pilots, f.noise_var, taps=1, gain=1.0)
    assert 0.5 < (found.h - f.h).abs().square().mean() / found.error_var.mean() < 2


def test_the_gains_are_read_from_a_noise_that_has_settled():
    """Many taps at a high SNR. A stop that watches the noise plus the error gives 0.0124."""
    system = omod.System(32, 2, 64, 16, channel=omod.Rayleigh(16))
    f = system.sample(16, 20.0, torch.Generator().manual_seed(0), pilots=16)
    found = omod.estimate_channel(f.pilot_q, f.pilots, f.noise_var, taps=16, gain=1.0)
    assert (found.h - f.h).abs().square().mean() < 0.0105
