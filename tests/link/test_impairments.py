import dataclasses

import numpy as np
import pytest
import torch
from helpers import draw, relative, seeded

import omod_torch as omod

SIZE = (32, 2, 256)


def faulty(sample=None, bits=1, **faults):
    return draw(6, 10.0, SIZE, impairments=omod.Impairments(**faults), sample=sample, adc_bits=bits)


def wrong_signs(frames):
    return (
        (torch.view_as_real(frames.q) * torch.view_as_real(frames.received) < 0)
        .float()
        .mean((2, 3))
    )


def test_the_same_seed_gives_the_sound_links_channel_bits_and_noise():
    sound, frames = draw(6, 10.0, SIZE), faulty(stuck=2, noise_error_db=10)
    assert torch.equal(frames.bits, sound.bits) and relative(frames.received, sound.received) < 1e-6
    assert torch.allclose(frames.noise_var, 10 * sound.noise_var)
    assert torch.equal(frames.true_noise_var, sound.noise_var)
    assert torch.equal(faulty().q, sound.q) and faulty().flip_rate is None


def test_gains_span_their_spread_with_a_mean_power_of_one():
    gain = (faulty(gain_spread_db=20).h / draw(6, 10.0, SIZE).h).abs().square().mean((2, 3))
    assert torch.allclose(gain.amax(1) / gain.amin(1), torch.tensor(100.0), rtol=1e-3)
    assert torch.allclose(gain.mean(1), torch.tensor(1.0), rtol=1e-3)


@pytest.mark.parametrize("bits", [1, 3])
def test_broken_antennas_and_flips_are_what_the_frames_say(bits):
    frames = faulty(bits=bits, stuck=2, inverted=3, flip_rate=0.02)
    assert ((frames.flip_rate == 0.5).sum(1) == 2).all() and (
        (frames.flip_rate > 0.9).sum(1) == 3
    ).all()
    assert (wrong_signs(frames) - frames.flip_rate).abs().max() < 0.08
    assert wrong_signs(frames)[frames.flip_rate < 0.1].mean() == pytest.approx(0.02, rel=0.1)
    stuck = frames.q[frames.flip_rate == 0.5]
    assert (stuck == stuck[:, :1]).all() and (stuck.real.abs() == 2**bits - 1).all()


def test_offsets_reach_data_and_pilots_alike():
    frames = faulty({"pilots": 2, "symbols_per_channel": 2}, offset=0.3)
    assert torch.equal(frames.q, omod.signs(frames.received + frames.offset[..., None]))
    assert frames.offset.std() / frames.received.std() == pytest.approx(0.3, rel=0.15)
    means = torch.stack((frames.pilot_q.real.mean((1, 3)).flatten(), frames.offset.real.flatten()))
    assert means.corrcoef()[0, 1] > 0.9


def test_ranges_and_probability():
    drawn = omod.Impairments(stuck=(1, 3), probability=0.5).draw(600, 8, seeded())
    shares = (drawn.stuck != 0).sum(1).bincount() / 600
    assert shares.tolist() == pytest.approx([0.5, 1 / 6, 1 / 6, 1 / 6], abs=0.06)


@pytest.mark.parametrize(
    ("faults", "cause"),
    [
        ({"flip_rate": 2}, "at most 1"),
        ({"stuck": 1.5}, "whole"),
        ({"stuck": 40}, "there are 32"),
        ({"offset": (2, 1)}, "low <= high"),
    ],
)
def test_wrong_impairments_are_refused(faults, cause):
    with pytest.raises(ValueError, match=cause):
        faulty(**faults)


def test_a_mixed_channel_draws_each_kind_at_one_gain():
    mixed = omod.Mixed(
        [omod.Rayleigh(2), omod.Clustered(8)], [1, 3], gain=4.0, user_spread_db=(10, 10)
    )
    taps = mixed(400, 16, 2, 32, seeded())
    power = taps.abs().square().sum(-1).mean(1)
    assert taps.shape == (400, 16, 2, 8) and power.mean() == pytest.approx(4.0, rel=0.03)
    assert (taps[..., 2:] == 0).flatten(1).all(1).float().mean() == pytest.approx(0.25, abs=0.06)
    assert (power.amax(1) / power.amin(1)).median() == pytest.approx(10, rel=0.01)


def test_a_channel_that_breaks_the_protocol_is_told_it():
    @dataclasses.dataclass
    class Flat:
        taps: int = 1
        gain: float = 1.0

        def __call__(self, frames, antennas, users, subcarriers, generator):
            return torch.ones(frames, users, antennas, 1)

    for channel in (Flat(), lambda *_: None, omod.Rayleigh):
        with pytest.raises((TypeError, ValueError), match="A channel has `taps`"):
            draw(channel=channel)


class TestSingleUsers:
    USERS = (
        torch.randn(6, 32, 4, dtype=torch.complex64, generator=seeded())
        * torch.arange(1, 7)[:, None, None]
    )

    def load(self, tmp_path, options=None, **arrays):
        np.savez(tmp_path / "set.npz", **{name: np.asarray(x) for name, x in arrays.items()})
        return omod.load_channels(tmp_path / "set.npz", **(options or {}))

    def test_each_frame_has_different_users_from_the_rows(self, tmp_path):
        taps = self.load(tmp_path, {"rows": (1, 5)}, users=self.USERS)(50, 32, 3, 32, seeded())
        which = (taps.transpose(1, 2)[:, :, None] - self.USERS).abs().amax((3, 4)).argmin(2)
        assert set(which.flatten().tolist()) == {1, 2, 3, 4} and which.sort().values.diff().all()

    def test_power_control_and_gain(self, tmp_path):
        channel = self.load(tmp_path, {"power_control": True, "gain": 16}, users=self.USERS)
        assert torch.allclose(
            draw(channel=channel).h.abs().square().mean((1, 3)), torch.tensor(16.0)
        )

    def test_other_orders_tones_and_one_tap(self, tmp_path):
        expected = draw(channel=self.load(tmp_path, users=self.USERS)).h
        for axes, array in (
            ("LMU", self.USERS.permute(2, 1, 0)),
            ("UMW", torch.fft.fft(self.USERS, 32)),
        ):
            assert (
                relative(draw(channel=self.load(tmp_path, {"axes": axes}, H=array)).h, expected)
                < 1e-5
            )
        flat = draw(channel=self.load(tmp_path, users=self.USERS[..., 0])).h
        assert torch.allclose(flat, flat[..., :1])

    def test_three_axes_stay_one_channel_unless_told(self, tmp_path):
        assert self.load(tmp_path, taps=self.USERS).responses.shape == (1, 6, 32, 4)

    def test_blank_rows_are_named_and_too_few_users_refused(self, tmp_path):
        with pytest.warns(UserWarning, match="1 of the 6 users .* row 0"):
            channel = self.load(tmp_path, users=self.USERS * torch.arange(6)[:, None, None])
        with pytest.raises(ValueError, match="has 5 users"):
            draw(size=(32, 6, 32), channel=channel)
        with pytest.warns(UserWarning, match="blank"):
            self.load(tmp_path, taps=self.USERS[:, :, None] * torch.arange(6)[:, None, None, None])
