"""What `ep` must give where its model is easily got wrong: many bits, high SNR and short frames."""

import pytest
import torch
from helpers import draw, errors, run

import omod_torch as omod
from omod_torch.steps import fit

pytestmark = pytest.mark.usefixtures("quiet")


def detected(count, snr_db, size, qam, bits=1, taps=1, **system):
    frames = draw(count, snr_db, size, qam, adc_bits=bits, channel=omod.Rayleigh(taps), **system)
    ep = omod.detector("ep", qam, adc_bits=bits, backend="portable")
    return frames, run(ep, frames, adc_step=frames.adc_step)


def test_four_bits_at_a_high_snr_make_no_errors():
    frames, result = detected(200, 45.0, (4, 1, 64), 4, bits=4)
    assert errors(result, frames) == 0 and not result.suspect.any()


def test_a_large_symbol_on_the_dc_tone_is_not_taken_for_offsets():
    frames, result = detected(1000, 30.0, (8, 1, 2), 64, bits=4)
    assert errors(result, frames) <= 3


@pytest.mark.parametrize(("tones", "count"), [(1, 2000), (2, 1000), (4, 500), (16, 500), (64, 300)])
def test_sound_frames_are_suspect_at_the_stated_rate_at_most(tones, count):
    snr_db = torch.linspace(-10, 30, count)
    _, result = detected(count, snr_db, (16, 2, tones), 4, taps=min(tones, 8))
    expected = fit.FALSE_ALARMS * count
    assert result.suspect.sum() <= expected + 3 * expected**0.5


def test_a_short_sound_frame_learns_no_faults():
    frames, result = detected(300, 10.0, (32, 2, 1), 4)
    learned = result.calibration
    assert learned.flip_rate.max() < 0.01 and not learned.offset.any()
    assert torch.allclose(learned.noise_var, frames.noise_var, rtol=0.01)


def test_symbols_on_one_channel_of_one_tone_show_an_inverted_antenna():
    options = {"impairments": omod.Impairments(inverted=1), "sample": {"symbols_per_channel": 64}}
    frames, result = detected(8, 15.0, (32, 2, 1), 4, **options)
    assert torch.equal(result.calibration.flip_rate[:, :1] > 0.5, frames.flip_rate > 0.5)
    assert errors(result, frames) == 0
