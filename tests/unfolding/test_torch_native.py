"""Detectors are modules, and users do to them all that they do to modules."""

from unittest import mock

import numpy as np
import pytest
import torch
from helpers import ALL, DATA, LEARNED, draw, make, relative, run
from torch.autograd import forward_ad
from torch.nn.parallel import scatter_gather

import omod_torch as omod
from omod_torch.io import models

pytestmark = pytest.mark.usefixtures("quiet")
NETWORKS = {
    "diem": lambda **o: omod.DIEM(16, layers=3, **o),
    "deep_amp": lambda **o: omod.DeepAMP(16, layers=3, **o),
}
FRAMES = draw(2, 0.0)


def loss_of(result, frames=FRAMES):
    return (result.estimate - frames.symbols).abs().square().mean()


def flat(tensors):
    return torch.cat([x.flatten() for x in tensors])


@pytest.mark.parametrize("name", NETWORKS)
class TestDerivatives:
    def test_second_order(self, name):
        found = []
        for backend in ("fused", "portable"):
            weights = list((model := NETWORKS[name](backend=backend)).parameters())
            first = torch.autograd.grad(loss_of(run(model, FRAMES)), weights, create_graph=True)
            found.append(
                flat(torch.autograd.grad(flat(first).sum(), weights, materialize_grads=True))
            )
        assert relative(*found) < 1e-2

    def test_every_input_against_finite_differences(self, name):
        frames, model = (
            draw(1, 0.0, (12, 2, 16), sample={"dtype": torch.complex128}),
            NETWORKS[name]().double(),
        )
        prior = torch.zeros(frames.bits.shape, dtype=torch.float64)

        def llr(h, noise_var, prior):
            return (
                model(frames.q, h, noise_var, prior_llr=prior).estimate * frames.symbols.conj()
            ).real.sum()

        inputs = [x.clone().requires_grad_() for x in (frames.h, frames.noise_var, prior)]
        assert torch.autograd.gradcheck(llr, inputs, fast_mode=True, atol=1e-4)

    def test_func_grad_vmap_and_forward_mode(self, name):
        model = NETWORKS[name]()
        weights, inputs = dict(model.named_parameters()), (FRAMES.q, FRAMES.h, FRAMES.noise_var)
        expected = torch.autograd.grad(loss_of(result := model(*inputs)), list(weights.values()))

        def loss(weights):
            return loss_of(torch.func.functional_call(model, weights, inputs))

        assert relative(flat(torch.func.grad(loss)(weights).values()), flat(expected)) < 1e-2
        assert relative(torch.vmap(model)(*inputs).llr, result.llr) < 1e-3
        with forward_ad.dual_level():
            dual = {
                k: forward_ad.make_dual(v.detach(), torch.ones_like(v)) for k, v in weights.items()
            }
            assert float(forward_ad.unpack_dual(loss(dual)).tangent) == pytest.approx(
                float(flat(expected).sum()), rel=1e-2
            )

    def test_batched_gradients(self, name):
        model = NETWORKS[name]()
        losses, weights = (
            (run(model, FRAMES).estimate - FRAMES.symbols).abs().square().mean((1, 2)),
            next(model.parameters()),
        )
        rows = [torch.autograd.grad(loss, weights, retain_graph=True)[0] for loss in losses]
        assert (
            relative(
                torch.autograd.grad(losses, weights, torch.eye(2), is_grads_batched=True)[0],
                torch.stack(rows),
            )
            < 1e-2
        )


@pytest.mark.parametrize("name", LEARNED)
def test_a_state_dict_carries_all_that_results_depend_on(name):
    source, target = omod.load(f"{name}_1box_128x8", data_tones=None), make(name)
    target.load_state_dict(source.state_dict())
    assert target.envelope == source.envelope and torch.equal(
        run(target, FRAMES).llr, run(source, FRAMES).llr
    )


@pytest.mark.parametrize("name", LEARNED)
def test_a_state_dict_of_the_first_release_loads(name):
    path = DATA / "v1" / f"{name}.safetensors"
    old = omod.load(path)
    new = type(old)(16, layers=old.layers).eval()
    new.envelope = old.envelope
    new.load_state_dict(models.read(path).weights)
    assert new.revision == 1 and relative(run(new, FRAMES).llr, run(old, FRAMES).llr) < 1e-5


def test_data_parallel_joins_results():
    halves = [run(make("deep_amp"), draw(2, seed=seed), trace=True) for seed in (0, 1)]
    with mock.patch.object(
        scatter_gather.Gather, "apply", lambda device, dim, *parts: torch.cat(parts, dim)
    ):
        joined = scatter_gather.gather(halves, 0)
    assert (
        torch.equal(joined.calibration.offset[2:], halves[1].calibration.offset)
        and len(joined.trace.objective) == 4
    )


@pytest.mark.parametrize("name", ALL)
def test_global_modes_and_numpy_change_nothing(name):
    expected = run(make(name), FRAMES).estimate
    assert torch.equal(
        make(name)(FRAMES.q.numpy(), FRAMES.h.numpy(), FRAMES.noise_var.numpy()).estimate, expected
    )
    for backend in ("auto", "portable"):
        detector = make(name, backend=backend)
        for mode in (torch.inference_mode(), torch.autocast("cpu"), torch.device("meta")):
            with mode:
                assert relative(run(detector, FRAMES).estimate, expected) < 2e-3
        torch.set_default_dtype(torch.float64)
        try:
            found = run(make(name, backend=backend), draw(2, 0.0)).estimate
        finally:
            torch.set_default_dtype(torch.float32)
        assert found.dtype == torch.complex64 and relative(found, expected) < 2e-3


def test_numpy_arrays_in_every_public_function():
    frames, points = draw(sample={"pilots": 4}), omod.Constellation(np.int64(16))

    def calls(given):
        return [
            omod.signs(given(frames.received)),
            omod.psi(given(frames.received.real)),
            omod.psi_derivative(given(frames.received.real)),
            omod.score(given(frames.symbols), given(frames.q), given(frames.h), 2.0),
            omod.estimate_channel(
                given(frames.pilot_q),
                given(frames.pilots),
                given(frames.noise_var),
                taps=np.int64(16),
                gain=16,
            ).h,
            points.to_bits(given(frames.symbols)),
            points.from_bits(given(frames.bits)),
            draw(sample={"bits": given(frames.bits)}).q,
            omod.Detection.from_estimate(given(frames.symbols), 16).bits,
        ]

    assert all(
        torch.equal(a, b)
        for a, b in zip(calls(torch.Tensor.numpy), calls(torch.clone), strict=True)
    )


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize("name", LEARNED)
def test_a_model_cast_to_another_type(name, dtype):
    assert (
        relative(run(make(name).to(dtype), FRAMES).estimate, run(make(name), FRAMES).estimate)
        < 0.05
    )


@pytest.mark.parametrize("backend", ["portable", "fused"])
def test_gradients_in_single_precision_survive_sure_priors(backend):
    """A trained deep_amp makes priors a thousand times as precise as the observation."""
    frames = omod.System(32, 2, 64, 16).sample(4, 5.0, torch.Generator().manual_seed(4))

    def gradient(backend, dtype):
        model = omod.load("deep_amp_16qam_128x10", backend=backend).train().requires_grad_(True)
        model.compact = False
        estimate = model(frames.q.to(dtype), frames.h.to(dtype), frames.noise_var).estimate
        return torch.autograd.grad((estimate - frames.symbols).abs().square().mean(), model.base)[0]

    exact = gradient("portable", torch.complex128)
    assert relative(gradient(backend, torch.complex64), exact) < 5e-4
