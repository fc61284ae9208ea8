"""`exact_map` against a brute force that shares no code with it."""

import itertools
import math

import mpmath
import numpy as np
import pytest
import torch
from helpers import evaluate, relative, run, seeded
from scipy import special
from torch._subclasses import FakeTensorMode

import omod_torch as omod


def link(size, modulation, snr_db, count=3, sample=None, **options):
    """Frames in complex128, and their detector."""
    system = omod.System(
        *size, modulation=modulation, channel=omod.Rayleigh(min(size[2], 2), gain=3.0), **options
    )
    frames = system.sample(count, snr_db, seeded(), dtype=torch.complex128, **(sample or {}))
    return frames, omod.detector("exact_map", modulation=modulation, **options)


def log_mass(low, high):
    """ln(Φ(high) - Φ(low))."""
    low, high = np.where(low > 0, (-high, -low), (low, high))
    return np.log(special.ndtr(high) - special.ndtr(low) + 1e-300)


@np.vectorize
def precise_log_mass(low, high):
    low, high = (-high, -low) if low > 0 else (low, high)
    with mpmath.workdps(30):
        return float(mpmath.log(mpmath.ncdf(high) - mpmath.ncdf(low)))


def brute_force(detector, q, h, noise_var, step, prior, log_mass=log_mass):
    """One frame's posterior mean and extrinsic LLRs."""
    (_, users, size), width = h.shape, detector.constellation.bits_per_symbol
    used = np.ones(size, bool) if detector.data_tones is None else detector.data_tones.numpy()
    rows = np.array(list(itertools.product((0, 1), repeat=users * used.sum() * width)))
    bits = np.zeros((len(rows), users, size, width), int)
    bits[:, :, used] = rows.reshape(len(rows), users, -1, width)
    s = detector.constellation.from_bits(torch.tensor(bits), torch.complex128).numpy() * used
    z = np.fft.ifft(np.einsum("mnw,knw->kmw", h, s), norm="ortho")
    top, sigma, log_p = 2**detector.adc_bits - 1, math.sqrt(noise_var / 2), 0
    for code, mean in (q.real, z.real), (q.imag, z.imag):
        low = np.where(code == -top, -np.inf, (code - 1) * step / 2)
        high = np.where(code == top, np.inf, (code + 1) * step / 2)
        log_p = log_p + log_mass((low - mean) / sigma, (high - mean) / sigma).sum((1, 2))
    log_p = log_p + (bits * prior).sum((1, 2, 3))
    llr = np.zeros(bits.shape[1:])
    for n, w, b in itertools.product(range(users), np.flatnonzero(used), range(width)):
        one = bits[:, n, w, b] == 1
        llr[n, w, b] = special.logsumexp(log_p[one]) - special.logsumexp(log_p[~one])
    return np.tensordot(special.softmax(log_p), s, 1), (llr - prior) * used[:, None]


def check(detector, frames, prior=None, dtype=torch.complex128, tolerance=1e-7, **how):
    q, h = frames.q.to(dtype), frames.h.to(dtype)
    result = detector(q, h, frames.noise_var, adc_step=frames.adc_step, prior_llr=prior)
    assert result.estimate.dtype == dtype and result.llr.dtype == dtype.to_real()
    assert not result.suspect.any()
    prior = torch.zeros(frames.bits.shape) if prior is None else prior
    used = frames.symbols != 0
    for i in np.ndindex(frames.q.shape[:-2]):
        given = (x[i[0]].numpy() for x in (frames.h, frames.noise_var, frames.adc_step))
        h, noise_var, step = (x[0] if len(i) > 1 else x for x in given)
        mean, llr = brute_force(
            detector, frames.q[i].numpy(), h, noise_var, step, prior[i].numpy(), **how
        )
        np.testing.assert_allclose(result.llr[i], llr, rtol=tolerance, atol=tolerance)
        np.testing.assert_allclose(result.estimate[i], mean, atol=10 * tolerance)
        posterior = (llr + prior[i].numpy()) * used[i].numpy()[..., None]
        clear = abs(posterior) > 10 * tolerance
        assert np.array_equal(result.bits[i].numpy()[clear], posterior[clear] > 0)
    assert torch.equal(result.symbols, detector.constellation.from_bits(result.bits, dtype) * used)


@pytest.mark.parametrize("adc_bits", [1, 2, 3, 4])
@pytest.mark.parametrize(
    ("size", "modulation"),
    [
        ((6, 2, 1), "16qam"),
        ((4, 2, 2), "qpsk"),
        ((3, 1, 7), "bpsk"),
        ((5, 1, 3), "8psk"),
        ((1, 2, 1), "16psk"),
        ((8, 1, 2), "64qam"),
        ((8, 1, 1), "256qam"),
    ],
)
def test_it_is_the_brute_force(size, modulation, adc_bits):
    frames, detector = link(size, modulation, [-10.0, -3.0, 3.0], adc_bits=adc_bits)
    check(detector, frames)
    check(detector, frames, dtype=torch.complex64, tolerance=2e-4)
    told = run(detector, frames, adc_step=frames.adc_step)
    assert relative(run(detector, frames).llr, told.llr) < 1e-6


@pytest.mark.parametrize("adc_bits", [1, 3])
@pytest.mark.parametrize("modulation", ["bpsk", "qpsk", "8psk"])
def test_guard_tones_priors_a_shared_channel_and_a_step_of_ones_own(modulation, adc_bits):
    tones = torch.arange(16) % 9 == 2
    options = {"data_tones": tones, "adc_bits": adc_bits, "sample": {"symbols_per_channel": 2}}
    frames, detector = link((2, 2, 16), modulation, -8.0, 2, **options)
    frames.adc_step = frames.adc_step * 0.8
    check(detector, frames, 3 * torch.randn(frames.bits.shape, generator=seeded(1)).double())


@pytest.mark.parametrize("adc_bits", [1, 2, 4])
@pytest.mark.parametrize("wrong", [False, True])
def test_far_tails_are_accurate_and_never_shrunk(adc_bits, wrong):
    """With a wrong channel no hypothesis fits, and the test of fit would shrink the LLRs."""
    frames, detector = link((6, 2, 1), "qpsk", [15.0, 25.0, 60.0], adc_bits=adc_bits)
    frames.h = frames.h.flip(1) if wrong else frames.h
    check(detector, frames, tolerance=1e-5, log_mass=precise_log_mass)
    check(detector, frames, dtype=torch.complex64, tolerance=1e-3, log_mass=precise_log_mass)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("adc_bits", [1, 4])
def test_extreme_inputs_give_finite_results(adc_bits, dtype):
    frames, detector = link((32, 2, 1), "qpsk", math.inf, 8, adc_bits=adc_bits)
    q, h = frames.q.to(dtype), frames.h.to(dtype)
    assert torch.equal(detector(q, h, 0.0).bits, frames.bits)
    sure = (1 - 2 * frames.bits) * math.inf
    for result in (
        detector(q, h, 0.0),
        detector(q, h.flip(0), 0.0),
        detector(q, h, 0.0, prior_llr=sure),
        detector(q, h, 1e12),
        detector(q, h, 1.0, adc_step=1e-9),
        detector(q, h, 0.0, adc_step=1e6),
        detector(q, h * 0, 0.0),
    ):
        assert result.llr.isfinite().all() and result.estimate.isfinite().all()


def test_the_largest_default_link_is_the_brute_force():
    frames, detector = link((4, 2, 2), "16qam", 0.0, 3)
    check(detector, frames)


def test_a_frame_does_not_depend_on_its_batch():
    frames, detector = link((16, 2, 1), "16qam", 5.0, 250, {"symbols_per_channel": 3})
    whole = run(detector, frames).llr
    for b, t in (0, 0), (170, 1), (170, 2), (249, 2):
        alone = detector(frames.q[b, t], frames.h[b, 0], frames.noise_var[b, 0])
        assert relative(whole[b, t], alone.llr) < 1e-10


@pytest.mark.parametrize(
    ("size", "modulation", "adc_bits", "snr_db"),
    [((8, 2, 1), "16qam", 1, 10.0), ((2, 2, 2), "qpsk", 2, 0.0), ((4, 2, 1), "8psk", 1, 30.0)],
)
def test_llrs_are_calibrated(size, modulation, adc_bits, snr_db):
    """In each range of confidence, errors are as frequent as the LLRs say."""
    frames, detector = link(size, modulation, snr_db, 4000, adc_bits=adc_bits)
    result = run(detector, frames, adc_step=frames.adc_step)
    doubt, wrong = (-result.llr.abs()).sigmoid(), result.bits != frames.bits
    for low, high in itertools.pairwise((0, 0.02, 0.1, 0.3, 0.51)):
        excess = ((wrong.double() - doubt) * ((doubt >= low) & (doubt < high))).flatten(1).sum(1)
        assert excess.sum().abs() < 4 * excess.square().sum().sqrt() + 3


def test_refusals_name_the_cause_and_the_fix():
    frames, detector = link((8, 5, 1), "16qam", 0.0, 1)
    with pytest.raises(ValueError, match=r"16\^5 = 1,048,576 hypotheses.*max_hypotheses is 65,536"):
        run(detector, frames)
    assert run(omod.detector("exact_map", 16, max_hypotheses=16**5), frames).llr.isfinite().all()
    wide = link((2, 10, 1024), "16qam", 0.0, 1)[0]
    with pytest.raises(ValueError, match=r"16\^10240 hypotheses"):
        run(detector, wide)
    with pytest.raises(MemoryError, match=r"16\^12 "):
        run(omod.detector("exact_map", 16, max_hypotheses=2**60), link((2, 3, 4), "16qam", 0.0)[0])
    with pytest.raises(ValueError, match="no fused kernels"):
        omod.detector("exact_map", 16, backend="fused")
    with pytest.raises(ValueError, match="max_hypotheses must be"):
        omod.detector("exact_map", 16, max_hypotheses=0)


def test_it_reads_no_value_and_stays_on_its_device():
    options = {"adc_bits": 2, "data_tones": omod.centre_tones(2, 4), "check_inputs": False}
    detector = omod.detector("exact_map", 4, **options).to("meta")
    q, h = (torch.empty(s, dtype=torch.cfloat, device="meta") for s in ((3, 8, 4), (3, 8, 2, 4)))
    with FakeTensorMode(allow_non_fake_inputs=True):  # refuses to mix devices
        result = detector(q, h, 1.0)
    assert result.llr.is_meta and result.llr.shape == (3, 2, 4, 2)


@pytest.mark.usefixtures("quiet")
def test_it_runs_in_an_evaluation(tmp_path):
    size = ["system.antennas=16", "system.users=2", "system.subcarriers=1", "progress=false"]
    rows = evaluate(
        tmp_path,
        "channel=rayleigh",
        "channel.taps=1",
        "detectors=[exact_map,zf]",
        "detector.exact_map.max_hypotheses=256",
        "snr_db=[10]",
        "max_frames=300",
        size=size,
    )
    assert 0 < rows["exact_map", 10]["ber"] < rows["zf", 10]["ber"]
