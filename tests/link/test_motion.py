import pytest
import torch
from helpers import draw, relative

import omod_torch as omod

SLOT = {"symbols_per_channel": 14}


@pytest.mark.parametrize("kind", [omod.Rayleigh, omod.Multipath])
def test_a_moving_channel_has_clarkes_correlation(kind):
    h = draw(40, size=(4, 2, 16), channel=kind(speed=240), sample=SLOT).h
    found = (h * h[:, :1].conj()).mean((0, 2, 3, 4)).real / h.abs().square().mean()
    shift = 240 / 3.6 / 299_792_458 * 3.5e9
    expected = torch.special.bessel_j0(2 * torch.pi * shift * torch.arange(14) * (15 / 14) / 30e3)
    assert expected[-1] < 0.1 and (found - expected).abs().max() < 0.05


def test_a_frequency_offset_turns_every_sample():
    frames = draw(1, torch.inf, (4, 1, 32), frequency_offset=0.05, sample=SLOT)
    shift = (frames.h[0, 1] * frames.h[0, 0].conj()).sum().angle() / (2 * torch.pi * 15 / 14)
    time = torch.arange(14)[:, None, None] * 15 / 14 + (torch.arange(32) - 15.5) / 32
    still = torch.fft.ifft(frames.h[0, 0, :, 0] * frames.symbols[0], norm="ortho")
    assert 0 < shift.abs() <= 0.05
    assert relative(still * torch.exp(2j * torch.pi * shift * time), frames.received[0]) < 1e-4


def test_users_share_a_comb_at_the_power_of_the_data():
    pilots = draw(1, size=(4, 4, 32), sample={"pilots": 2, "pilot_comb": 2}).pilots
    assert not pilots[..., ::2, 1::2].any() and not pilots[..., 1::2, ::2].any()
    assert pilots.abs().square().mean() == pytest.approx(10, rel=1e-5)


def test_a_speed_beyond_the_model_is_refused():
    with pytest.raises(ValueError, match="lower the speed"):
        omod.Rayleigh(speed=2000)
