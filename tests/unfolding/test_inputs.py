"""Wrong input gets an error that names the cause; hard input gets a right result."""

import pytest
import torch
from helpers import ALL, draw, errors, make, relative, run
from hypothesis import given, settings
from hypothesis import strategies as st

import omod_torch as omod

pytestmark = pytest.mark.usefixtures("quiet")
SIZE = (24, 2, 32)
seeds, backends = st.integers(0, 10**6), st.sampled_from(["auto", "portable"])
few = settings(max_examples=3)


def spoilt(x, value):
    x = x.clone()
    x[(1,) * x.ndim] = value
    return x


@pytest.mark.parametrize("backend", ["fused", "portable"])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda q, h, v: (q.mT, h, v), "q looks transposed"),
        (lambda q, h, v: (q, h.transpose(1, 2), v), "h looks transposed"),
        (lambda q, h, v: (q, h[..., :16], v), "If h holds taps"),
        (lambda q, h, v: (q, h[0, 0], v), r"h must have shape \[..., M, N, W\]"),
        (lambda q, h, v: (q, h[:2], v), "do not broadcast"),
        (lambda q, h, v: (q.real, h, v), "q must be complex"),
        (lambda q, h, v: (q.tolist(), h, v), "torch.Tensor"),
        (lambda q, h, v: (q, spoilt(h, torch.nan), v), r"h holds NaN or Inf: h\[1, 1, 1, 1\]"),
        (lambda q, h, v: (q, spoilt(h, torch.inf), v), "h holds NaN or Inf"),
        (lambda q, h, v: (spoilt(q, torch.nan), h, v), "q holds NaN or Inf"),
        (lambda q, h, v: (q, h, torch.inf), "noise_var holds NaN or Inf"),
        (lambda q, h, v: (q, h, spoilt(v, -1e-9)), "noise_var must not be below zero"),
        (lambda q, h, v: (spoilt(q, 1), h, v), r"±1±1j.*q\[1, 1, 1\]"),
        (lambda q, h, v: (q / 2**0.5, h, v), "±1±1j"),
        (lambda q, h, v: (3 * q, h, v), "adc_bits=1"),
        (lambda q, h, v: (q, h * 1e25, v), "scale of h"),
        (lambda q, h, v: (q, h * 1e-25, v), "scale of h"),
    ],
)
def test_wrong_input_names_its_cause(change, cause, backend):
    frames = draw(size=SIZE)
    with pytest.raises((ValueError, TypeError), match=cause):
        make("diem", backend=backend)(*change(frames.q, frames.h, frames.noise_var))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: make("box_aiam"), "Did you mean 'box_aiem'"),
        (lambda: make("ep", dampng=0.1), "Did you mean 'damping'"),
        (lambda: make("diem", data_tone=None), "Did you mean 'data_tones'"),
        (lambda: make("gmap_em", noise_loading=-1), "noise_loading must be at least 0"),
        (lambda: make("ep", damping=1), "below 1"),
        (lambda: omod.detector("diem", 16), "omod.load"),
        (lambda: run(make("zf", data_tones=omod.centre_tones(4, 8)), draw()), "8 entries"),
        (lambda: run(make("zf"), draw(), trace=True), "no trace"),
    ],
)
def test_wrong_options_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def finite(result):
    return result.estimate.isfinite().all() and (result.llr is None or result.llr.isfinite().all())


@pytest.mark.parametrize("name", ALL)
class TestHardInput:
    @pytest.mark.parametrize(
        "fault", ["zero user", "duplicate user", "dead antenna", "zero channel"]
    )
    @settings(max_examples=2)
    @given(seed=seeds, backend=backends)
    def test_a_degenerate_channel_spoils_nothing_else(self, name, fault, seed, backend):
        frames, detector = draw(2, 5.0, (64, 3, 32), seed=seed), make(name, backend=backend)
        clean, h = run(detector, frames), frames.h[1]
        noise = frames.received[1] - torch.fft.ifft((h * frames.symbols[1]).sum(1), norm="ortho")
        if fault == "duplicate user":
            h[:, 1] = h[:, 0]
        else:
            h[{"zero user": (slice(None), 0), "dead antenna": 0, "zero channel": ...}[fault]] = 0
        frames.q[1] = omod.signs(
            torch.fft.ifft((h * frames.symbols[1]).sum(1), norm="ortho") + noise
        )
        result = run(detector, frames)
        assert finite(result) and relative(result.estimate[0], clean.estimate[0]) < 1e-4
        if fault != "zero channel":
            limit = 0.25 if getattr(detector, "rescale", False) else 0.12  # it counts on all users
            assert (result.bits[1, 2] != frames.bits[1, 2]).float().mean() < limit

    @few
    @given(seed=seeds, backend=backends)
    def test_more_users_than_antennas(self, name, seed, backend):
        frames = draw(2, -5.0, (3, 5, 16), seed=seed)
        if name == "zf":
            with pytest.raises(ValueError, match="5 users with 3 antennas"):
                run(make(name), frames)
        else:
            assert finite(run(make(name, backend=backend), frames))

    @pytest.mark.parametrize("size", [(64, 1, 32), (128, 8, 1)])
    @settings(max_examples=2)
    @given(seed=seeds, backend=backends)
    def test_one_user_or_one_subcarrier(self, name, size, seed, backend):
        frames = draw(8, 0.0, size, seed=seed)
        result = run(make(name, backend=backend), frames)
        assert finite(result) and errors(result, frames) < 0.1 * frames.bits.numel()

    def test_an_empty_batch(self, name):
        result = run(make(name), draw(0))
        assert result.symbols.shape == (0, 2, 32) and result.bits.shape == (0, 2, 32, 4)

    @few
    @given(seed=seeds, backend=backends)
    def test_views_and_mixed_precision(self, name, seed, backend):
        frames, detector = draw(2, 0.0, seed=seed), make(name, backend=backend)
        q = frames.q.cdouble().mT.contiguous().mT
        h = frames.h.conj().resolve_conj().repeat_interleave(2, -1)[..., ::2].conj()
        found = detector(q, h, frames.noise_var.double())
        assert relative(found.estimate, run(detector, frames).estimate) < 1e-4

    @few
    @given(seed=seeds, snr=st.floats(-40, 80), backend=backends)
    def test_any_snr(self, name, seed, snr, backend):
        frames = draw(3, [-40.0, snr, 80.0], (48, 3, 32), seed=seed)
        result = run(make(name, backend=backend), frames)
        assert finite(result) and (result.bits[2] != frames.bits[2]).float().mean() < 0.06

    @pytest.mark.parametrize("scale", [1e-6, 1e6])
    @settings(max_examples=2)
    @given(seed=seeds, backend=backends)
    def test_scale_does_not_matter(self, name, scale, seed, backend):
        frames, detector = draw(2, 0.0, seed=seed), make(name, backend=backend)
        scaled = detector(frames.q, frames.h * scale, frames.noise_var * scale**2)
        assert (scaled.bits != run(detector, frames).bits).sum() <= 1

    @pytest.mark.parametrize("backend", ["auto", "portable"])
    def test_without_checks_a_nan_stays_in_its_frame_and_shows(self, name, backend):
        options = {"max_iterations": 4} if name.startswith(("gmap", "box")) else {}
        frames, detector = draw(3, 0.0), make(name, backend=backend, check_inputs=False, **options)
        expected = run(detector, frames).estimate
        found = detector(frames.q, spoilt(frames.h, torch.nan), frames.noise_var).estimate
        assert relative(found[::2], expected[::2]) < 1e-4 and found[1].isnan().any()
