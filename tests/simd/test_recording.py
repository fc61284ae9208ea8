"""A recording gives what Python gives, and never outlives what it rests on."""

import pytest
import torch
from helpers import draw, make, relative, run, seeded
from torch.utils._python_dispatch import TorchDispatchMode

import omod_torch as omod
from examples.own_network import OwnNetwork
from omod_torch.simd import recording
from omod_torch.simd.lowering import Unrecordable

pytestmark = pytest.mark.usefixtures("quiet")
FRAMES, WEIGHTS = draw(5, 0.0), torch.randn(11, 3, generator=seeded())


@pytest.mark.parametrize(
    "function",
    [
        lambda x: (x.exp() + x.abs().sqrt() - 1 / x) * x.sigmoid().log(),
        lambda x: torch.where(x > 0, x.tanh(), x.mT.mT.clamp(-0.5, 2).square()),
        lambda x: x.sum(1, keepdim=True) + x.amax(2, keepdim=True) * x.mean(),
        lambda x: torch.cat((x[:, ::2], torch.stack((x[:, 0], x[:, 1]), 1)), 1),
        lambda x: (x @ WEIGHTS).relu(),
    ],
)
def test_small_operations_match_torch(function):
    x = torch.randn(5, 7, 11, generator=seeded(1))
    found, left = recording.record(lambda x: [function(x)], [x], 1)(x)
    expected = torch.cat([function(item[None]) for item in x])
    assert torch.allclose(found, expected, rtol=1e-4, atol=1e-5) and not left.any()


@pytest.mark.parametrize(
    "function", [lambda x: x * float(x.sum()), torch.sort, lambda x: WEIGHTS.add_(x[0, 0, 0])]
)
def test_what_cannot_be_repeated_is_refused(function):
    with pytest.raises(Unrecordable):
        recording.record(lambda x: [function(x)], [torch.ones(1, 2, 3)], 1)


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
    monkeypatch.setattr(type(model), "recordable", False)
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
