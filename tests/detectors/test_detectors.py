import itertools

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import torch
from helpers import ALL, CONVEX, LEARNED, draw, errors, make, relative, run

import omod_torch as omod
from omod_torch.evaluation.yardsticks import Genie, Unquantized
from omod_torch.ops.fused.operator import FusedOperator
from omod_torch.runtime import batch

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.mark.parametrize("name", CONVEX)
def test_convex_detectors_agree_with_an_independent_solver(name):
    frames = draw(1, -5.0, (8, 2, 4), sample={"dtype": torch.complex128})
    q, h, sigma = frames.q[0], frames.h[0], float(frames.noise_var / 2) ** 0.5 + 1
    basis = torch.view_as_complex(torch.eye(16, dtype=torch.float64).view(16, 2, 4, 2))
    columns = torch.view_as_real(torch.fft.ifft((h * basis[:, None]).sum(2), norm="ortho"))
    b = (columns * torch.view_as_real(q)).flatten(1).T.numpy() / sigma
    precision, bounds = (0.2, None) if "gmap" in name else (0, [(-3, 3)] * 16)

    def objective(x):
        return -scipy.special.log_ndtr(b @ x).sum() + precision / 2 * x @ x

    best = scipy.optimize.minimize(
        objective, np.zeros(16), method="SLSQP", bounds=bounds, tol=1e-13
    )
    result = make(name, noise_loading=1.0, tol=1e-9, max_iterations=3000)(
        q, h, frames.noise_var[0], trace=True
    )
    assert np.abs(torch.view_as_real(result.estimate).flatten().numpy() - best.x).max() < 2e-3
    assert result.trace.objective[-1] == pytest.approx(best.fun, abs=1e-5)


def test_zero_forcing_is_the_pseudo_inverse():
    frames = draw(2)
    tones = torch.fft.fft(frames.q, norm="ortho").mT[..., None]
    expected = (torch.linalg.pinv(frames.h.movedim(-1, 1)) @ tones)[..., 0].mT
    assert relative(run(make("zf"), frames).estimate, expected) < 1e-4


@pytest.mark.parametrize("name", ALL)
def test_contract_and_agreement_of_back_ends(name):
    frames = draw(3, torch.tensor([-5.0, 5.0, 15.0]))
    fused, portable = (
        run(make(name, backend=backend), frames) for backend in ("fused", "portable")
    )
    assert fused.estimate.shape == fused.symbols.shape == (3, 2, 32) and fused.iterations.shape == (
        3,
    )
    assert torch.equal(omod.Constellation(16).from_bits(fused.bits), fused.symbols)
    assert relative(fused.estimate, portable.estimate) < 2e-3
    assert errors(fused, frames) < 0.04 * frames.bits.numel()
    assert (fused.llr is not None) == (name in ("bussgang", "ep", *LEARNED))
    if fused.llr is not None:
        assert relative(fused.llr, portable.llr) < 2e-3
        assert ((fused.llr > 0) != frames.bits).float().mean() < 0.04


@pytest.mark.parametrize("backend", ["fused", "portable"])
@pytest.mark.parametrize("name", ALL)
def test_a_frame_does_not_depend_on_its_batch(name, backend):
    frames, detector = draw(3, torch.tensor([10.0, -10.0, 0.0])), make(name, backend=backend)
    together = run(detector, frames)
    for i in range(3):
        alone = detector(frames.q[i], frames.h[i], float(frames.noise_var[i]))
        assert alone.iterations.shape == () and alone.iterations == together.iterations[i]
        assert relative(alone.estimate, together.estimate[i]) < 1e-4


@pytest.mark.parametrize("name", ["gmap_em", "box_aiem", "ep"])
def test_a_finished_frame_costs_no_more_passes(name, monkeypatch):
    sizes, sweep = [], FusedOperator.sweep
    monkeypatch.setattr(
        FusedOperator, "sweep", lambda op, *a, **k: sizes.append(len(op.unit)) or sweep(op, *a, **k)
    )
    monkeypatch.setattr(type(make(name)), "replay", False)
    iterations = run(make(name), draw(3, torch.tensor([0.0, -25.0, 10.0]))).iterations
    once = 3 * (2 if name == "ep" else 3)  # the fit; ep's screening, or a short frame's two scales
    each = 2 if name == "ep" else 1  # an iteration of ep is two half passes
    assert len(iterations.unique()) > 1 and sum(sizes) == each * iterations.sum() + once


@pytest.mark.parametrize("backend", ["fused", "portable"])
@pytest.mark.parametrize("name", ["zf", "bussgang", "gmap_aem", "box_aiem"])
def test_symbols_that_share_a_channel(name, backend, monkeypatch):
    frames, detector = (
        draw(2, torch.tensor([0.0, 8.0]), sample={"symbols_per_channel": 3}),
        make(name, backend=backend),
    )
    expected = detector(
        frames.q, frames.h.expand(-1, 3, -1, -1, -1).clone(), frames.noise_var
    ).estimate
    assert relative(run(detector, frames).estimate, expected) < 1e-4
    swapped = detector(frames.q.transpose(0, 1), frames.h[:, 0], frames.noise_var[:, 0])
    assert relative(swapped.estimate.transpose(0, 1), expected) < 1e-4
    monkeypatch.setattr(batch, "PIECE_BYTES", 1)
    assert relative(run(detector, frames).estimate, expected) < 1e-4


@pytest.mark.parametrize("name", ["ep", *LEARNED])
def test_symbols_that_learn_a_channels_faults_together(name):
    frames = draw(3, torch.tensor([0.0, 8.0, -5.0]), sample={"symbols_per_channel": 3})
    together = run(make(name), frames)
    assert relative(run(make(name, backend="portable"), frames).estimate, together.estimate) < 2e-3
    swapped = make(name)(frames.q.transpose(0, 1), frames.h[:, 0], frames.noise_var[:, 0])
    assert relative(swapped.estimate.transpose(0, 1), together.estimate) < 1e-4
    for i in range(3):
        alone = make(name)(frames.q[i], frames.h[i], frames.noise_var[i])
        assert relative(alone.estimate, together.estimate[i]) < 1e-4
    apart = make(name)(frames.q, frames.h.expand(-1, 3, -1, -1, -1).clone(), frames.noise_var)
    assert relative(apart.estimate, together.estimate) < 0.05


def test_a_shared_channel_is_prepared_once(monkeypatch):
    counts, gram = [], FusedOperator._gram_of
    monkeypatch.setattr(
        FusedOperator, "_gram_of", lambda op, x: counts.append(len(x)) or gram(op, x)
    )
    monkeypatch.setattr(omod.DeepAMP, "replay", False)
    run(make("deep_amp"), draw(2, sample={"symbols_per_channel": 5}))
    assert counts == [2]


@pytest.mark.parametrize("name", ALL)
def test_unused_tones(name):
    mask = omod.centre_tones(20, 32)
    frames = draw(4, 10.0, data_tones=mask)
    frames.h[..., ~mask] = torch.nan
    result = run(make(name, data_tones=mask), frames)
    assert not result.symbols[..., ~mask].any() and not result.estimate[..., ~mask].any()
    assert errors(result, frames) < 0.015 * frames.bits.numel()


@pytest.mark.parametrize("name", ALL)
def test_more_adc_bits_give_fewer_errors(name):
    counts = []
    for bits in (1, 3):
        frames = draw(6, -5.0, adc_bits=bits)
        result = run(make(name, adc_bits=bits), frames)
        counts.append(errors(result, frames))
    assert counts[1] < 0.7 * counts[0]
    assert (
        relative(
            run(make(name, adc_bits=3), frames, adc_step=frames.adc_step).estimate, result.estimate
        )
        < 1e-3
    )


def test_ber_falls_with_each_adc_bit_toward_the_unquantized_receiver():
    counts = []
    for bits in (1, 2, 3, 4):
        frames = draw(60, -10.0, (64, 4, 64), adc_bits=bits)
        counts.append(errors(run(make("ep", adc_bits=bits), frames), frames))
    unquantized = errors(Unquantized(16, adc_bits=4).measure(frames), frames)
    assert all(a > b for a, b in itertools.pairwise(counts))
    assert counts[-1] == pytest.approx(unquantized, rel=0.15)


def test_rescaling_can_be_switched_off():
    frames = draw(8, 10.0)
    on, off = (run(make("gmap_aem", rescale=flag), frames) for flag in (True, False))
    assert torch.equal(on.estimate, off.estimate)
    assert torch.equal(off.bits, omod.Constellation(16).to_bits(off.estimate))
    scale = (10 / on.estimate.abs().square().mean((1, 2), keepdim=True)).sqrt()
    assert torch.equal(on.bits, omod.Constellation(16).to_bits(on.estimate * scale))


@pytest.mark.parametrize("name", [*CONVEX, "ep", *LEARNED])
def test_trace(name, monkeypatch):
    frames = draw(3, torch.tensor([0.0, -20.0, 3.0]))
    monkeypatch.setattr(batch, "PIECE_BYTES", 200_000)
    result = run(make(name), frames, trace=True)
    trace, last = result.trace, int(result.iterations.max())
    assert (
        trace.objective.shape == trace.step_size.shape == trace.inner_iterations.shape == (3, last)
    )
    assert (
        trace.objective.isfinite().all() and (trace.step_size[:, -1] < trace.step_size[:, 0]).all()
    )
    assert not trace.step_size[1, result.iterations[1] :].any() and trace.step_size[:, 0].all()
    assert bool(trace.inner_iterations.any()) == (name in ("box_em", "box_aiem"))
    assert trace.iterates is None or torch.equal(trace.iterates[:, -1], result.estimate)
    assert relative(result.estimate, run(make(name), frames).estimate) < 1e-3


def test_ep_holds_without_noise_and_at_twice_the_load():
    frames = draw(4, torch.inf, (128, 10, 64))
    assert not frames.noise_var.any() and errors(run(make("ep"), frames), frames) == 0
    frames = draw(24, 15.0, (128, 20, 256))
    assert errors(run(make("ep"), frames), frames) <= 1e-4 * frames.bits.numel()


def test_genie_agrees_with_the_exact_likelihood():
    frames = draw(24, -4.0, (24, 2, 32))
    points = torch.tensor([complex(a, b) for a in (-3, -1, 1, 3) for b in (-3, -1, 1, 3)])
    z = torch.fft.ifft((frames.h * frames.symbols[:, None]).sum(2), norm="ortho")
    signs, sigma = torch.view_as_real(frames.q)[:, None], (frames.noise_var[0] / 2).sqrt()
    exact = torch.empty_like(frames.symbols)
    for n, w in itertools.product(range(2), range(32)):
        wave = (
            frames.h[:, :, n, w, None]
            * torch.exp(2j * torch.pi * w * torch.arange(32) / 32)
            / 32**0.5
        )
        moved = (
            z[:, None] + (points - frames.symbols[:, n, w, None])[..., None, None] * wave[:, None]
        )
        exact[:, n, w] = points[
            torch.special.log_ndtr(signs * torch.view_as_real(moved) / sigma)
            .sum((2, 3, 4))
            .argmax(1)
        ]
    genie, wrong = (
        Genie(16).measure(frames),
        int((omod.Constellation(16).to_bits(exact) != frames.bits).sum()),
    )
    assert wrong > 100 and errors(genie, frames) == pytest.approx(wrong, rel=0.12)
    assert (genie.symbols == exact).float().mean() > 0.97


def test_bussgang_is_the_textbook_receiver():
    frames = draw(1, 0.0)
    h, noise_var = frames.h[0].movedim(-1, 0), frames.noise_var[0]
    power = 20 * h.abs().square().mean() + noise_var
    y = torch.fft.fft(frames.q[0], norm="ortho").T[..., None] * (power * torch.pi / 4).sqrt()
    noise = noise_var + power * (torch.pi / 2 - 1)
    weights = torch.linalg.solve(h.mH @ h + noise / 10 * torch.eye(2), h.mH)
    expected = (weights @ y)[..., 0] / (weights @ h).diagonal(dim1=1, dim2=2)
    assert relative(run(make("bussgang"), frames).estimate[0], expected.T) < 1e-4


@pytest.mark.parametrize("size", [(8, 1, 16), (16, 2, 8)])
def test_the_sites_of_unused_tones_stay_finite(size):
    link = {"data_tones": omod.centre_tones(size[2] * 3 // 4, size[2]), "adc_bits": 2}
    frames = draw(200, 5.0, size, channel=omod.Rayleigh(2), **link)
    result = run(make("ep", backend="portable", tol=0.0, **link), frames)
    predicted = (-result.llr[..., link["data_tones"], :].abs()).sigmoid().sum()
    assert float(predicted) == pytest.approx(errors(result, frames), rel=0.25)
