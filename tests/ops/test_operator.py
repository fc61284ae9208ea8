import pytest
import torch
from helpers import draw, relative, seeded
from torch import view_as_real as real

import omod_torch as omod
from omod_torch.ops import likelihood
from omod_torch.ops.fused.operator import FusedOperator
from omod_torch.ops.portable import PortableOperator, RealOperator


def operator(kind, frames, bits=1):
    op = kind(real(frames.q), real(frames.h[:, 0]), frames.q.shape[-1], bits)
    op.step = op.for_frames(frames.adc_step[:, :, None, None]) / op.unit
    return op


def test_operator_is_the_circulant_matrix_of_the_taps():
    antennas, users, size = 3, 2, 16
    taps = torch.randn(antennas, users, 5, dtype=torch.complex128, generator=seeded())
    padded, time = torch.nn.functional.pad(taps, (0, size - 5)), torch.arange(size)
    circulant = padded[..., (time[:, None] - time) % size]
    inverse_dft = torch.exp(2j * torch.pi * (time[:, None] * time).double() / size) / size**0.5
    matrix = (circulant @ inverse_dft).transpose(1, 2).reshape(antennas * size, users * size)
    s = torch.randn(users, size, dtype=torch.complex128, generator=seeded(1))
    q = omod.signs(torch.randn(antennas, size, dtype=torch.complex128, generator=seeded(2)))
    h = torch.fft.fft(taps, size)

    op = PortableOperator(real(q)[None, None], real(h)[None], size)
    assert (
        relative(
            (op.apply(real(s)[None]).mT * op.unit).flatten(), real(matrix @ s.flatten()).flatten()
        )
        < 1e-12
    )
    gram = real(matrix.mH @ matrix @ s.flatten()).flatten()
    assert relative((op.gram @ real(s)[None] * op.unit**2).flatten(), gram) < 1e-12
    pull = real(q).view(-1, 2) * omod.psi(real(q).view(-1, 2) * real(matrix @ s.flatten()) / 0.7)
    expected = (matrix.mH @ torch.view_as_complex(pull)).view(users, size)
    assert relative(omod.score(s, q, h, 0.7), expected) < 1e-12
    assert relative(omod.score(s, q, h.cfloat(), 0.7, backend="fused"), expected) < 1e-5


def test_score_is_sigma_times_the_gradient_of_the_log_likelihood():
    frames = draw(2, sample={"dtype": torch.complex128})
    s = (0.5 * frames.symbols).requires_grad_()
    z = torch.fft.ifft((frames.h * s[:, None]).sum(2), norm="ortho")
    (gradient,) = torch.autograd.grad(torch.special.log_ndtr(real(frames.q) * real(z) / 2).sum(), s)
    assert relative(omod.score(s, frames.q, frames.h, 2.0), 2 * gradient) < 1e-10


def test_portable_score_is_differentiable_in_every_input():
    frames = draw(1, size=(3, 2, 4), sample={"dtype": torch.complex128})
    inputs = [x.clone().requires_grad_() for x in (frames.symbols, frames.h, frames.noise_var)]
    assert torch.autograd.gradcheck(lambda s, h, sigma: omod.score(s, frames.q, h, sigma), inputs)


def _with_memory(xp, z, q, old, weight, sigma, step, *, adc):
    p = z if old is None else z + weight * old
    g, slope = likelihood.at_noise(xp, p, q, sigma, step, adc)
    return g, p - g, xp.total(slope)


def outputs(op, s, sigma):
    weight = torch.linspace(0, 0.2, op.antennas * 2).view(1, 1, -1, 2).repeat(len(s), 1, 1, 1)
    s, sigma, weight = (x.clone().requires_grad_() for x in (s, sigma, weight))
    _, samples, _ = op.sweep(_with_memory, s, None, None, sigma, op.step, adc=op.adc)
    score, _, slopes = op.sweep(
        _with_memory, op.gram @ s / op.antennas, samples, weight, sigma, op.step, adc=op.adc
    )
    solved = op.weighted_gram(1 + weight.detach()[..., :1]).solve(sigma * (1 + s.square()), score)
    objective = (score * s).sum() + slopes.sum() + op.score(s, sigma).square().sum() / 100
    objective = objective + 100 * ((solved.product * s).sum() + solved.diagonal.sum())
    objective = objective + 10 * (solved.gain * s).sum()
    gradients = torch.autograd.grad(objective, [s, sigma, weight])
    with torch.no_grad():
        linear = [
            op.matched(),
            op.gram.inverse(sigma) @ s,
            op.gram.diagonal(),
            op.gram.norm_bound(),
        ]
        return [
            op.score(s, sigma),
            op.score(None, sigma),
            solved.product,
            slopes,
            *linear,
            *gradients,
        ]


@pytest.mark.parametrize(
    ("size", "bits"),
    [
        ((128, 10, 256), 1),
        ((1, 1, 16), 1),
        ((37, 3, 150), 1),
        ((9, 21, 45), 1),
        ((70, 5, 96), 2),
        ((12, 2, 600), 4),
        ((1, 1, 1), 1),
        ((70, 5, 1), 2),
        ((19, 14, 2), 1),
        ((33, 3, 7), 1),
        ((16, 4, 12), 3),
        ((20, 3, 127), 1),
    ],
)
def test_fused_matches_portable_in_values_and_gradients(size, bits):
    frames = draw(2, size=size, adc_bits=bits, sample={"symbols_per_channel": 2})
    s, sigma = (
        0.8 * real(frames.symbols).flatten(0, 1),
        1 + torch.rand(4, 1, 1, 1, generator=seeded()),
    )
    fused, portable = (
        outputs(operator(kind, frames, bits), s, sigma)
        for kind in (FusedOperator, PortableOperator)
    )
    differences = [relative(a, b) for a, b in zip(fused, portable, strict=True)]
    assert max(differences[:8]) < 2e-5 and max(differences[8:]) < 1e-3


def test_real_arithmetic_matches_portable():
    frames = draw(2, size=(9, 4, 12), sample={"symbols_per_channel": 2})
    s, sigma = real(frames.symbols).flatten(0, 1), torch.full((4, 1, 1, 1), 1.5)
    found, expected = (
        outputs(operator(kind, frames), s, sigma)[:8] for kind in (RealOperator, PortableOperator)
    )
    assert max(relative(a, b) for a, b in zip(found, expected, strict=True)) < 1e-4


@pytest.mark.parametrize("kind", [FusedOperator, PortableOperator])
def test_eigenvalue_bound_is_safe_and_tight(kind):
    frames = draw(2, size=(64, 10, 32), sample={"symbols_per_channel": 1})
    op = operator(kind, frames)
    exact = torch.linalg.matrix_norm(frames.h[:, 0].movedim(-1, 1), 2) ** 2
    ratio = (op.gram.norm_bound() * op.unit**2)[:, 0, :, 0] / exact
    assert ratio.min() > 1 - 1e-5 and ratio.max() < 1.08


@pytest.mark.parametrize("size", [3, 4, 8, 13, 43, 47, 52, 154, 280, 1200, 2 * 523])
def test_any_number_of_subcarriers_works(size):
    frames = draw(1, size=(8, 2, size))
    found, expected = (
        omod.score(frames.symbols, frames.q, frames.h, 3.0, b) for b in ("fused", "portable")
    )
    assert relative(found, expected) < 1e-4


def test_forcing_the_fused_path_says_why_it_cannot_run():
    frames = draw(1, size=(8, 2, 28), sample={"dtype": torch.complex128})
    with pytest.raises(ValueError, match="needs complex64"):
        omod.score(frames.symbols, frames.q, frames.h, 3.0, "fused")


@pytest.mark.parametrize("size", [6, 45, 47])
@pytest.mark.parametrize("kind", [FusedOperator, PortableOperator])
def test_a_carrier_offset_turns_the_samples(kind, size):
    frames = draw(2, size=(9, 2, size), sample={"symbols_per_channel": 3})
    op, offset, keep = operator(kind, frames), torch.tensor([0.3, -0.11]), torch.tensor([4, 0])
    op.turn(offset)
    ramp = torch.exp(2j * torch.pi * offset.view(2, 1, 1, 1) * torch.arange(size) / size)
    s = frames.symbols.clone().requires_grad_()
    z = ramp * torch.fft.ifft((frames.h * s[:, :, None]).sum(3), norm="ortho")
    torch.special.log_ndtr(real(frames.q) * real(z) / 9).sum().backward()
    s, expected = frames.symbols.flatten(0, 1), 9 * s.grad.flatten(0, 1) / op.unit[..., 0]
    for each, rows in ((op, slice(None)), (op[keep], keep), (op.dense(), slice(None))):
        assert relative(each.score(s[rows], 9 / op.unit[rows]), expected[rows]) < 2e-5
    samples = op.sweep(lambda xp, z, q: (None, z), s)[1]
    on_tones = (frames.h * frames.symbols[:, :, None]).sum(3).flatten(0, 1) / op.unit[..., 0]
    assert relative(op.on_tones(samples), on_tones) < 1e-5
    assert relative(op.on_tones(samples, 3), on_tones[:, :3]) < 1e-5


@pytest.mark.parametrize(
    ("size", "delays"), [((70, 12, 47), 11), ((9, 1, 1), 1), ((20, 3, 16), 4), ((17, 2, 6), 3)]
)
@pytest.mark.parametrize("kind", [FusedOperator, PortableOperator])
def test_taps_as_a_channel_and_their_adjoint(kind, size, delays):
    (antennas, users, tones), frames = size, draw(2, size=size, sample={"symbols_per_channel": 3})
    taps, rows, factors = (
        torch.randn(*shape, dtype=torch.complex64, generator=seeded())
        for shape in ((2, users * delays, antennas), (delays, tones), (2, users, tones))
    )
    mask, s = torch.arange(tones) != 2, frames.symbols.flatten(0, 1)
    op = kind(real(frames.q), real(frames.h[:, 0]), int(mask.sum()), tones=mask, compact=True)
    op.turn(torch.tensor([0.2, -0.4]))
    op = op.with_taps(taps, rows, factors)
    h = torch.einsum("cnlm,lw,cnw->cmnw", taps.unflatten(1, (users, -1)), rows, factors * mask)
    assert relative(op.response(), real(h)) < 1e-5
    assert relative(op.gains[::3, ..., 0], h.abs().square().mean(3).mT) < 1e-5
    samples = op.sweep(lambda xp, z, q: (None, z), s)[1]
    z = (h[:, None] * frames.symbols[:, :, None]).sum(3)
    assert relative(op.on_tones(samples), z.flatten(0, 1)) < 1e-4
    expected = torch.einsum("ctmw,ctnw,lw->cnlm", z, frames.symbols.conj(), rows.conj())
    found = op.correlate(samples, frames.symbols.permute(0, 3, 1, 2), rows)
    assert relative(found, expected.flatten(1, 2)) < 1e-4


@pytest.mark.parametrize("size", [(70, 3, 45), (9, 1, 16), (70, 3, 1)])
@pytest.mark.parametrize("symbols", [2, 3])
def test_frames_that_share_a_channel_get_the_bits_that_they_get_alone(size, symbols):
    frames = draw(2, size=size, sample={"symbols_per_channel": symbols})
    q, h, s = real(frames.q), real(frames.h[:, 0]), real(frames.symbols).flatten(0, 1)
    together = FusedOperator(q, h, size[2])
    alone = FusedOperator(q.flatten(0, 1)[:, None], h.repeat_interleave(symbols, 0), size[2])
    sigma = torch.linspace(0.5, 1.0, len(s)).view(-1, 1, 1, 1)
    torch.testing.assert_close(together.message(s, sigma), alone.message(s, sigma), rtol=0, atol=0)
