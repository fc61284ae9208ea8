"""A network may bring its own likelihood, steps and loss."""

import pytest
import torch
from helpers import draw, relative, run, seeded

import omod_torch as omod
from omod_torch import unfolding
from omod_torch.unfolding import Network

pytestmark = pytest.mark.usefixtures("quiet")
QUICK = {"max_steps": 2, "validation_frames": 2, "check_frames": 0, "progress": False}


class Descent(Network):
    def __init__(self, qam, layers=3, **options):
        super().__init__(qam, layers=layers, **options)
        self.per_layer("step", 0.5, "positive")

    def layer(self, problem, s, weights):
        x = s + weights.step * problem.step_size * problem.score(s, floor=1e-3)
        return problem.denoise(x, 0.6).mean


def logistic(xp, z, q, slope):
    return q * xp.sigmoid(-slope * q * z) + 0 * xp.log(1 + xp.exp(-z * z))


class Logistic(Descent):
    def layer(self, problem, s, weights):
        return s + problem.sweep(logistic, s, weights.step) / problem.op.antennas


@pytest.mark.parametrize("backend", ["fused", "portable"])
def test_a_likelihood_of_ones_own_and_its_gradient(backend):
    frames, model = draw(2), Logistic(16, layers=2, backend=backend)
    h = frames.h / frames.h.abs().square().mean((1, 2, 3), keepdim=True).sqrt()
    s, q = torch.zeros_like(frames.symbols), torch.view_as_real(frames.q)
    for slope in model.table()["step"]:
        z = torch.view_as_real(torch.fft.ifft((h * s[:, None]).sum(2), norm="ortho"))
        g = torch.fft.fft(torch.view_as_complex(q * (-slope * q * z).sigmoid()), norm="ortho")
        s = s + (h.conj() * g[:, :, None]).sum(1) / 32
    found = run(model, frames).estimate
    gradients = [torch.autograd.grad(x.abs().sum(), model.log_step)[0] for x in (found, s)]
    assert relative(found, s) < 1e-3 and relative(*gradients) < 1e-2


@pytest.mark.parametrize("backend", ["fused", "portable"])
def test_an_unknown_function_of_a_step_is_told_the_known_ones(backend):
    class Wrong(Network):
        def layer(self, problem, s, weights):
            return problem.map(lambda xp, x: xp.arcsinh(x), s)

    with pytest.raises(AttributeError, match="no xp.arcsinh. It has .*sigmoid"):
        run(Wrong(16, layers=1, backend=backend), draw(1))


def test_a_sweep_refuses_to_mix_the_parts():
    class Wrong(Network):
        def layer(self, problem, s, weights):
            return problem.sweep(lambda xp, z, q: xp.swap(q), s)

    with pytest.raises(TypeError, match="no xp.swap"):
        run(Wrong(16, layers=1), draw(1))


def on_llrs(result, frames):
    return torch.nn.functional.binary_cross_entropy_with_logits(result.llr, frames.bits.float())


def on_the_first_layer(result, frames):
    return (result.trace.iterates[:, 0] - frames.symbols).abs().square().mean()


@pytest.mark.parametrize("kind", [Descent, omod.DIEM])
@pytest.mark.parametrize("loss", [on_llrs, on_the_first_layer])
def test_a_loss_on_the_llrs_or_on_any_layer(kind, loss):
    model = kind(16, layers=3)
    before = torch.stack(list(model.table().values())).detach()
    omod.train(model, omod.System(32, 2, 32, 16), loss=loss, pictures=False, **QUICK)
    moved = (torch.stack(list(model.table().values())) != before).any(0)
    assert moved.tolist() == [True, *[loss is on_llrs] * 2]


def test_the_default_llrs_are_extrinsic():
    frames, model = draw(4, -10.0), Descent(16).eval()
    prior = (
        25 * torch.randn(frames.bits.shape, generator=seeded()).sign() * torch.tensor([1, 1, 0, 0])
    )
    result = run(model, frames, prior_llr=prior)
    assert relative(result.llr[..., :2], run(model, frames).llr[..., :2]) < 1e-3
    assert torch.equal(result.bits > 0, result.llr + prior > 0)


def test_the_exported_steps_make_diem():
    class Again(omod.DIEM):
        def layer(self, problem, state, w):
            s_ex = unfolding.extrapolate(state.s, state.previous, w.alpha)
            target = unfolding.e_step(problem, state.s, w.beta, w.floor)
            g = unfolding.gradient(problem, s_ex, target)
            x = unfolding.gradient_step(s_ex, g, w.eta * state.eta_unit)
            return state._replace(s=problem.soft_slice(x, w.gamma), previous=state.s, x=x)

    frames = draw()
    assert relative(*(run(kind(16, layers=3), frames).llr for kind in (Again, omod.DIEM))) < 1e-5


def test_training_on_short_frames_is_checked_in_blocks():
    system = omod.System(32, 4, 1, 16, channel=omod.Rayleigh(1))
    options = QUICK | {"check_frames": 1024, "pictures": False}
    model = omod.train(omod.DeepAMP(16), system, snr_range=(10, 25), **options)
    found = model.provenance["lost_frames"]
    assert (found.block, found.frames, found.lost) == (32, 32, 0)
