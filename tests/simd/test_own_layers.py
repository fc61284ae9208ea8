"""The user's layers run as written, unless they say `replay = True`."""

import pytest
import torch
from helpers import draw, make, relative, run

import omod_torch as omod
from omod_torch.ops.compiled import operator
from omod_torch.simd import jit
from omod_torch.unfolding import Network, RecordingWarning

pytestmark = [
    pytest.mark.usefixtures("quiet"),
    pytest.mark.filterwarnings("error::omod_torch.unfolding.RecordingWarning"),
]
FRAMES = draw(3, 0.0)
CALLS, GAIN = [], 1.0


class Net(Network):
    """Gradient steps, each of which ends in `extra(self, x)`."""

    gain, replay = 1.0, True

    def __init__(self, extra, **options):
        super().__init__(16, layers=2, **options)
        self.extra, self.tensor = extra, torch.ones(())
        self.eval()

    def layer(self, problem, s, weights):
        CALLS.append(weights.index)
        x = s + 0.5 * problem.step_size * problem.score(s, floor=1e-3)
        return problem.project(self.extra(self, x))


def replayed(model, frames=FRAMES):
    """The estimate, which a second call must give again without Python."""
    first = run(model, frames).estimate
    CALLS.clear()
    assert torch.equal(run(model, frames).estimate, first) and not CALLS
    return first


def test_ordinary_code_is_replayed_and_agrees_on_every_path():
    def extra(net, x):
        phase = x / (x.abs() + 1e-3)
        share = (-x.abs().square()).softmax(1)
        mixed = torch.einsum("bnw,bmw->bnm", x, x.conj()).mean(2, keepdim=True) / 320
        pull = net.mlp(torch.stack((x.real, x.imag, share), -1).reshape(-1, 3)).view(*x.shape, 2)
        x = torch.where(x.abs() > 4, 4 * phase, x).lerp(1j * phase * mixed, 0.1)
        return x + 0.1 * torch.complex(pull[..., 0], pull[..., 1])

    torch.manual_seed(0)
    model, nn = Net(extra), torch.nn
    model.mlp = nn.Sequential(nn.Linear(3, 8), nn.LayerNorm(8), nn.GELU(), nn.Linear(8, 2))
    tracked = run(model, FRAMES).estimate
    with torch.no_grad():
        found, model.backend = replayed(model), "portable"
        assert (
            relative(found, tracked) < 1e-4 and relative(found, run(model, FRAMES).estimate) < 2e-3
        )


def test_without_the_promise_a_layer_runs_as_written(monkeypatch):
    class Scaled(omod.DIEM):
        def layer(self, problem, state, weights):
            state = super().layer(problem, state, weights)
            return state._replace(s=GAIN * (state.s - state.s.mean()))

    model, patched = Scaled(16, layers=2).eval().requires_grad_(False), make("diem")
    patched.layer = lambda *given: CALLS.append(0) or omod.DIEM.layer(patched, *given)
    before = run(model, FRAMES).estimate
    monkeypatch.setitem(globals(), "GAIN", 0.5)
    assert relative(run(model, FRAMES).estimate, before) > 0.1
    CALLS.clear()
    assert run(patched, FRAMES).bits.equal(run(patched, FRAMES).bits) and len(CALLS) == 40


def test_a_warning_of_the_envelope_is_no_change_of_state():
    class Mine(omod.DIEM):
        replay = True

        def layer(self, problem, state, weights):
            return super().layer(problem, state, weights)

    trained = make("diem")
    model = Mine(16, layers=trained.layers).eval().requires_grad_(False)
    model.load_state_dict(trained.state_dict())
    with pytest.warns(omod.OutsideTrainingWarning):
        replayed(model, draw(2, 60.0))


@pytest.mark.parametrize(
    "change",
    [
        lambda net, patch: patch(net, "gain", 0.5),
        lambda net, patch: patch(Net, "gain", 0.5),
        lambda net, patch: net.tensor.fill_(0.5),
        lambda net, patch: patch(net.tensor, "data", torch.tensor(0.5)),
    ],
)
def test_a_tape_follows_the_models_attributes_and_tensors(change, monkeypatch):
    before = replayed(model := Net(lambda net, x: x * net.gain * net.tensor))
    change(model, monkeypatch.setattr)
    expected = run(Net(lambda net, x: x * 0.5), FRAMES).estimate
    assert relative(replayed(model), expected) < 1e-5 and relative(before, expected) > 0.1


def test_a_tensor_that_is_no_parameter_still_gets_its_gradient():
    replayed(model := Net(lambda net, x: x * net.tensor))
    model.tensor.requires_grad_()
    run(model, FRAMES).estimate.abs().sum().backward()
    assert model.tensor.grad != 0


REFUSED = {
    "sort": lambda net, x: x * x.abs().sort(1).values.sigmoid(),
    "float": lambda net, x: x / max(1.0, float(x[0, 0, 0].abs())),
    "outlives": lambda net, x: x / net.tensor.add_(1),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_replayed_runs_in_python_with_one_warning(cause):
    model, twin = Net(REFUSED[cause]), Net(REFUSED[cause])
    twin.replay = False
    with pytest.warns(RecordingWarning, match=f"{cause}.*replay = True") as caught:
        found = [run(model, FRAMES).estimate for _ in range(3)]
    assert [w.category for w in caught].count(RecordingWarning) == 1
    assert all(torch.equal(x, run(twin, FRAMES).estimate) for x in found)


def test_a_detector_inside_a_layer_runs_in_python():
    model = Net(lambda net, x: x + 0 * run(net.inner, draw(1)).estimate)
    model.inner = make("zf")
    with pytest.warns(RecordingWarning):
        assert relative(run(model, FRAMES).estimate, replayed(Net(lambda net, x: x))) < 1e-4


class Stepping(Network):
    def __init__(self, **options):
        super().__init__(16, layers=3, **options)
        self.per_layer("slope", 0.3)

    def layer(self, problem, s, weights):
        def pull(xp, z, q):
            return (GAIN * weights.slope * q * xp.tail(q * z)[0],)

        score = torch.view_as_complex(problem.op.sweep(pull, torch.view_as_real(s))[0].contiguous())
        s = s + 0.2 * score
        for shift in (0.1, weights.index):
            s = problem.map(lambda xp, x: GAIN * xp.tanh(weights.slope * x) + shift * x / 4, s)  # noqa: B023
        return s


def test_a_step_follows_what_it_reads_and_is_compiled_once(monkeypatch):
    built, models = [], [Stepping(backend=name).eval() for name in ("fused", "portable")]
    for gain in (1.0, 2.0, 0.7):
        monkeypatch.setitem(globals(), "GAIN", gain)
        found = [run(model, FRAMES).estimate for model in models]
        grads = [
            torch.autograd.grad(x.abs().sum(), model.slope)[0]
            for x, model in zip(found, models, strict=True)
        ]
        with torch.no_grad():
            assert relative(run(models[0], FRAMES).estimate, found[1]) < 2e-3
        assert relative(*found) < 2e-3 and relative(*grads) < 2e-3
        monkeypatch.setattr(jit, "_machine_code", built.append)
    assert not built


def test_constants_that_never_settle_stop_compiling(monkeypatch):
    class Shrinking(Network):
        def layer(self, problem, s, weights):
            return problem.prox(problem.score(s), omod.unfolding.GaussianPrior(GAIN), 1.0)

    monkeypatch.setattr(operator, "_MOST_VARIANTS", 0)
    built, models = [], [Shrinking(16, layers=1, backend=name) for name in ("fused", "portable")]
    for gain in (0.11, 0.72, 3.3):
        monkeypatch.setitem(globals(), "GAIN", gain)
        assert relative(*[run(model, FRAMES).estimate for model in models]) < 1e-3
        monkeypatch.setattr(jit, "_machine_code", built.append)
    assert not built


@pytest.mark.parametrize("size", [(20, 2, 1), (20, 2, 7), (20, 2, 47)])
@pytest.mark.parametrize("kind", [omod.DIEM, omod.DeepAMP])
def test_built_in_networks_are_replayed_at_any_size_and_batch(kind, size):
    frames, model = draw(35, 0.0, size), kind(16, layers=2).eval().requires_grad_(False)
    found = run(model, frames).llr
    assert all(entry.tape for entry in model._replay.entries.values())
    assert torch.equal(model(frames.q[33], frames.h[33], frames.noise_var[33]).llr, found[33])
    model.backend = "portable"
    assert relative(found, run(model, frames).llr) < 2e-3


@pytest.mark.parametrize("backend", ["fused", "portable"])
def test_a_step_means_the_same_on_both_paths(backend):
    def step(xp, x):
        return xp.log(xp.maximum(x, -1.0) ** 3)

    x = torch.tensor([-2.0, 0.0, 2.0, torch.inf]).view(1, 2, 1, 2)
    q, h = torch.ones(1, 1, 4, 1, 2), torch.ones(1, 4, 2, 1, 2)
    found = omod.ops.select.operator_class(backend, h)(q, h, 1).map(step, x)
    torch.testing.assert_close(found, (x.clamp_min(-1) ** 3).log(), equal_nan=True)
