"""A built-in network in training gets its gradients from tapes, and they are Python's."""

import pytest
import torch
from helpers import draw, relative, run

import omod_torch as omod

pytestmark = pytest.mark.usefixtures("quiet")
TONES = omod.centre_tones(12, 16)


def gradient(model, frames, **options):
    result = run(model, frames)
    loss = (result.estimate - frames.symbols).abs().square().mean() + result.llr.sigmoid().mean()
    found = torch.autograd.grad(loss, list(model.parameters()), materialize_grads=True, **options)
    return torch.cat([x.flatten() for x in found]), type(result.llr.grad_fn).__name__


@pytest.mark.parametrize("kind", [omod.DIEM, omod.DeepAMP])
@pytest.mark.parametrize(
    ("size", "link", "sample"),
    [
        ((20, 3, 16), {"adc_bits": 2, "data_tones": TONES}, {"symbols_per_channel": 2}),
        ((20, 2, 1), {}, {}),
    ],
)
def test_gradients_agree_with_the_portable_path(kind, size, link, sample):
    frames = draw(35 if size[2] == 1 else 3, 0.0, size, sample=sample, **link)
    model = kind(16, layers=3, **link)
    found, expected = (
        gradient(each, frames)[0]
        for each in (model, kind(16, layers=3, backend="portable", **link))
    )
    assert relative(found, expected) < 5e-3
    assert [entry.tape is not None for entry in model._replay.entries.values()] == [True] * 2


def test_a_tape_follows_the_weights_and_what_is_frozen():
    frames, (model, plain) = draw(), (omod.DIEM(16, layers=2) for _ in range(2))
    plain.replay = False
    assert gradient(model, frames)[1] == "_AttachedBackward"
    for each in (model, plain):
        each.log_eta.data -= 0.3
        each.log_gamma.requires_grad_(False)
        run(each, frames).estimate.abs().sum().backward()
    assert model.log_gamma.grad is None and relative(model.log_eta.grad, plain.log_eta.grad) < 1e-4


def test_a_gradient_can_be_differentiated_unless_the_model_has_changed():
    frames, found = draw(), []
    for replay in (False, True):
        model = omod.DIEM(16, layers=2)
        model.replay = replay
        gradient(model, frames, create_graph=True)[0].square().sum().backward()
        found.append(model.log_eta.grad)
    assert relative(*found) < 1e-3
    loss = run(model, frames).estimate.abs().sum()
    model.depth = 1
    with pytest.raises(RuntimeError, match="changed between its call"):
        torch.autograd.grad(loss, [model.log_eta], create_graph=True)
    with torch.no_grad():
        model.llr_scale += 1  # which wants no gradient itself
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()
