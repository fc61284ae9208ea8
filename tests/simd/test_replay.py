"""A tape gives what Python gives, and is made no more often than it pays."""

import copy
import pickle
import warnings

import pytest
import torch
from helpers import ALL, LEARNED, draw, make, relative, run
from torch.utils._python_dispatch import TorchDispatchMode

import omod_torch as omod
from examples.own_network import OwnNetwork
from omod_torch.evaluation.yardsticks import Genie
from omod_torch.runtime import replay
from omod_torch.runtime.replay import Replay
from omod_torch.simd import taping
from omod_torch.unfolding import RecordingWarning

pytestmark = pytest.mark.usefixtures("quiet")
FRAMES = draw(5, 0.0)


class Counted(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, _, given=(), options=None):
        self.count += 1
        return function(*given, **(options or {}))


@pytest.mark.parametrize("name", ["diem", "deep_amp", "ep", "box_aiem", "own"])
def test_a_second_call_is_replayed_and_agrees_with_python(name, monkeypatch):
    model = OwnNetwork(16).eval().requires_grad_(False) if name == "own" else make(name)
    run(model, FRAMES)
    with Counted() as replayed:
        found = run(model, FRAMES)
    monkeypatch.setattr(type(model), "replay", False)
    with Counted() as eager:
        expected = run(model, FRAMES)
    assert replayed.count < eager.count / 4 and relative(found.estimate, expected.estimate) < 1e-3


def test_changes_to_weights_options_and_hooks_are_seen():
    model = OwnNetwork(16, layers=3).eval().requires_grad_(False)
    seen, calls = [run(model, FRAMES).estimate], []
    for change in (
        lambda: model.trust.add_(0.1),
        lambda: setattr(model, "depth", 2),
        lambda: setattr(model, "denoiser", torch.nn.Identity()),
        lambda: model.denoiser.register_forward_hook(
            lambda *given: calls.append(0) or given[2] * 0
        ),
    ):
        change()
        seen.append(run(model, FRAMES).estimate)
        assert relative(seen[-1], seen[-2]) > 1e-3
    assert len(calls) == 2


@pytest.mark.parametrize(
    ("qam", "snr_db", "link"),
    [(256, 25.0, {}), (16, 0.0, {"impairments": omod.Impairments(gain_spread_db=40)})],
)
def test_a_channel_of_16_bits_costs_no_errors(qam, snr_db, link):
    frames, detector = draw(6, snr_db, (64, 4, 64), qam, **link), omod.detector("ep", qam)
    compact = run(detector, frames).bits
    detector.compact = False
    wrong = (compact != frames.bits).sum()
    assert wrong > 50 and (run(detector, frames).bits != compact).sum() <= 0.02 * wrong


@pytest.fixture
def made(monkeypatch):
    """A list that grows with each tape."""
    calls, write = [], taping.write
    monkeypatch.setattr(taping, "write", lambda *given: calls.append(0) or write(*given))
    return calls


@pytest.mark.parametrize("name", LEARNED)
@pytest.mark.parametrize("options", [{"trace": True}, {}])
def test_a_trace_or_gradients_take_one_run_in_python(name, options, made, monkeypatch):
    model, layers = make(name).requires_grad_(not options), []
    layer = model.layer
    monkeypatch.setattr(model, "layer", lambda *given: layers.append(0) or layer(*given))
    found = run(model, FRAMES, **options)
    assert len(layers) == model.layers and not made
    assert found.estimate.requires_grad or torch.equal(found.trace.iterates[:, -1], found.estimate)
    assert relative(found.estimate, run(make(name), FRAMES).estimate) < 1e-3


@pytest.mark.parametrize("name", ALL)
def test_no_built_in_detector_warns_of_tapes(name):
    expected = run(make(name), FRAMES).bits
    models = [make(name).train(), make(name).double(), make(name).bfloat16(), make(name)]
    if hasattr(models[-1], "max_iterations") and name != "1box":
        models[-1].max_iterations = 10**9 if name != "ep" else 30_000
    with warnings.catch_warnings(), torch.inference_mode(), torch.autocast("cpu"):
        warnings.simplefilter("error", RecordingWarning)
        for model in models:
            assert (run(model, FRAMES).bits != expected).float().mean() < 0.02


def test_a_yardstick_is_replayed(made):
    genie = Genie(16)
    found, genie.replay = genie.measure(FRAMES), False
    assert relative(found.llr, genie.measure(FRAMES).llr) < 1e-4 and len(made) == 1


def test_copies_and_pickles_have_tapes_of_their_own():
    expected = run(model := make("zf"), FRAMES).bits
    for other in (copy.copy(model), copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(run(other, FRAMES).bits, expected)
        other.rescale = False
        assert not torch.equal(run(other, FRAMES).bits, expected)


SIZES = [draw(1, size=(antennas, 2, 16)) for antennas in range(8, 28)]


def test_many_sizes_in_turn_are_written_once_each(made):
    model = make("zf")
    for frames in SIZES * 3:
        run(model, frames)
    assert len(made) == len(SIZES)


def test_sizes_past_the_limit_run_in_python(made, monkeypatch):
    monkeypatch.setattr(replay, "MOST_TAPES", 3)
    model = make("zf")
    found = [run(model, frames).bits for frames in SIZES[:5] * 2]
    assert len(made) == 3 and found[-1].equal(run(make("zf"), SIZES[4]).bits)


def test_a_value_that_changes_in_every_call_is_soon_left_to_python(made):
    model = make("zf")
    for model.count in range(60):
        run(model, SIZES[0])
    assert len(made) == len(Replay.of(model).entries) == replay.COST
    for _ in range(replay.COST + 5):
        run(model, SIZES[0])
    assert len(made) == replay.COST + 1
