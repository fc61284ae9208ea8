import math

import pytest
import torch
from helpers import draw, relative, seeded

import omod_torch as omod
from omod_torch.link import adc
from omod_torch.link.random import stream


@pytest.mark.parametrize("qam", [4, 16, 64, 256])
def test_labels_are_gray_and_cover_the_grid(qam):
    constellation = omod.Constellation(qam)
    bits = (torch.arange(qam)[:, None] >> torch.arange(constellation.bits_per_symbol)) & 1
    points = constellation.from_bits(bits)
    assert len(set(points.tolist())) == qam
    assert points.abs().square().mean() == pytest.approx(constellation.energy)
    assert torch.equal(constellation.to_bits(points + 0.9 - 0.9j).long(), bits)
    neighbours = (points[:, None] - points).abs() == 2
    assert ((bits[:, None] != bits).sum(-1)[neighbours] == 1).all()


def test_labels_follow_ts_38_211():
    b = 1 - 2 * torch.tensor([0, 1, 1, 0, 1, 1])
    expected = complex(b[0] * (4 - b[2] * (2 - b[4])), b[1] * (4 - b[3] * (2 - b[5])))
    assert omod.Constellation(64).from_bits((1 - b) // 2).item() == expected


@pytest.mark.parametrize(("size", "taps"), [(256, 16), (36, 5), (7, 3), (32, 40), (128, 64)])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_signal_is_the_circular_convolution_of_the_taps(size, taps, dtype):
    channel = omod.Multipath(taps=taps)
    frames = draw(2, math.inf, (5, 3, size), channel=channel, sample={"dtype": dtype})
    drawn, sent = (
        channel(2, 5, 3, size, seeded()).to(dtype),
        torch.fft.ifft(frames.symbols, norm="ortho"),
    )
    assert (
        relative(frames.received, sum(drawn[..., k] @ sent.roll(k, -1) for k in range(taps))) < 1e-5
    )
    if taps <= size:
        assert relative(frames.h, torch.fft.fft(drawn, size)) < 1e-5
    assert torch.equal(torch.view_as_real(frames.q), torch.view_as_real(frames.received).sign())


def test_snr_counts_the_used_tones_and_not_the_channel():
    frames = draw(40, 3.0, (64, 4, 64), data_tones=omod.centre_tones(48, 64))
    noise = frames.received - torch.fft.ifft(
        (frames.h * frames.symbols[:, None]).sum(2), norm="ortho"
    )
    assert frames.noise_var[0] == pytest.approx(4 * 10 * 0.75 / 10**0.3)
    assert noise.abs().square().mean() == pytest.approx(float(frames.noise_var[0]), rel=0.02)
    assert frames.h.abs().square().mean() == pytest.approx(16, rel=0.03)
    assert not frames.symbols[..., 24:40].any() and frames.symbols[..., 40:].all()


def test_multipath_is_a_plane_wave_per_path():
    taps = omod.Multipath(taps=2, paths=1, spacing=0.25)(50, 19, 2, 8, seeded())
    turn = taps[:, 1:] / taps[:, :-1]
    assert torch.allclose(turn, turn[:, :1], atol=1e-4)
    assert 1.5 < turn.angle().abs().max() <= math.pi / 2 + 1e-4


def test_snr_may_be_per_frame_or_a_range():
    assert draw(2, torch.tensor([0.0, 10.0])).noise_var.tolist() == pytest.approx([20, 2])
    drawn = draw(50, (-3, 4)).snr_db
    assert -3 <= drawn.min() < -2 and 3 < drawn.max() <= 4
    with pytest.raises(ValueError, match="tuple"):
        draw(3, [0, 10])


def test_only_the_generator_decides():
    state = torch.get_rng_state()
    assert torch.equal(draw().q, draw().q) and not torch.equal(draw().q, draw(seed=1).q)
    assert torch.equal(state, torch.get_rng_state())


def test_streams_never_share_a_seed():
    quarters = {
        name: {stream(name, s, i).initial_seed() >> 30 for s in range(20) for i in (0, 10**9)}
        for name in ("training", "validation", "evaluation")
    }
    assert quarters == {"training": {0}, "validation": {1}, "evaluation": {2}}


def test_profile_and_user_powers():
    channel = omod.Rayleigh(taps=2, profile_db=[0, -10])
    power = (
        torch.fft.ifft(draw(200, channel=channel, user_powers_db=[0, -10]).h)
        .abs()
        .square()
        .mean((0, 1))
    )
    expected = 2 * torch.tensor([[100, 10], [10, 1]]) / 121
    assert torch.allclose(power[:, :2], expected, rtol=0.05)


@pytest.mark.parametrize(("bits", "distortion"), [(2, 0.1188), (3, 0.03744), (4, 0.01154)])
def test_adc_reaches_the_distortion_of_the_best_uniform_quantizer(bits, distortion):
    frames = draw(30, size=(64, 8, 64), adc_bits=bits, channel=omod.Rayleigh())
    error = frames.q * frames.adc_step[:, None, None] / 2 - frames.received
    assert error.abs().square().mean() / frames.received.abs().square().mean() == pytest.approx(
        distortion, rel=0.06
    )
    assert frames.q.real.unique().tolist() == list(range(1 - 2**bits, 2**bits, 2))


def test_zero_counts_as_positive():
    assert adc.signs(torch.tensor([0j, -1e-30 + 5j])).tolist() == [1 + 1j, -1 + 1j]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"qam": 32}, "qam must be"),
        ({"antennas": 0}, "antennas"),
        ({"adc_bits": 5}, "adc_bits"),
        ({"data_tones": torch.arange(8)}, "bool mask"),
        ({"user_powers_db": [0]}, "1 entries for 2"),
    ],
)
def test_a_wrong_system_is_refused(change, cause):
    with pytest.raises(ValueError, match=cause):
        omod.System(**{"antennas": 4, "users": 2, "subcarriers": 8, "qam": 4} | change)


def test_a_draw_too_large_for_memory_is_refused_with_the_estimate():
    with pytest.raises(MemoryError, match="needs about .* GiB"):
        draw(10**6, size=(1024, 64, 4096))
