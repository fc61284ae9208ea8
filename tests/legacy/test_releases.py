"""Stored models and earlier programs give what they gave, and released names still resolve."""

import functools
import importlib

import numpy as np
import pytest
import torch
from helpers import DATA, draw, relative, run
from release_results import CASES, PROGRAMS, RESULTS, build, detect

import omod_torch as omod
from omod_torch.legacy import at_revision

pytestmark = pytest.mark.usefixtures("quiet")

# The public names of release 0.2.
NAMES = {
    "omod_torch": """
        BoxPrior Calibration ChannelEstimate ChannelPrior Clustered Constellation ConstellationPrior
        DIEM DeepAMP Detection Frames GaussianPrior Impairments MismatchWarning Mixed Multipath
        OutsideTrainingWarning ProximalPrior Psk Rayleigh Reception Regression Report
        ShortWindowWarning System Trace centre_tones detector estimate_channel evaluate export load
        load_channels psi psi_derivative quantized_regression receiver save save_bundle score
        shipped_models signs train unfolding
    """,
    "omod_torch.unfolding": """
        BoxPrior ConstellationPrior Detector Envelope Gaussian GaussianPrior Habits HullPrior Math
        Network Operator Prepared Prior Problem Readout Real Samples Unconditioned V Weights
        per_frame
    """,
}


@pytest.fixture(scope="module")
def stored():
    with np.load(RESULTS) as file:
        return dict(file)


@pytest.mark.parametrize(
    ("dtype", "tolerance", "flips"),
    [(torch.complex128, 1e-5, 0), (torch.complex64, 2e-3, 1)],
    ids=["double", "single"],
)
@pytest.mark.parametrize(("model", "link"), CASES)
def test_results_are_those_of_the_release(stored, model, link, dtype, tolerance, flips):
    """Single precision takes the fused path where it can, and may tip one close decision."""
    result, row = detect(model, link, stored, dtype), list(stored[f"{link}:models"]).index(model)
    estimate, bits, llr = (
        torch.from_numpy(stored[f"{link}:{key}"][row]) for key in ("estimate", "bits", "llr")
    )
    assert result.bits.shape == bits.shape and (result.bits != bits).sum() <= flips
    assert relative(result.estimate, estimate) < tolerance
    # The test of fit may change, and with it the frames whose LLRs it shrinks.
    unshrunk = ~result.suspect & ~llr.isnan().flatten(-3).any(-1)
    for found, expected in zip(result.llr[unshrunk], llr[unshrunk], strict=True):
        assert relative(found, expected) < tolerance


@pytest.mark.parametrize("backend", ["portable", "auto"])
@pytest.mark.parametrize("name", PROGRAMS)
def test_earlier_programs_still_get_gradients(name, backend):
    model, frames = (
        build(name, backend=backend).requires_grad_().train(),
        draw(2, -5.0, (40, 3, 16)),
    )
    (run(model, frames).estimate - frames.symbols).abs().square().mean().backward()
    gradient = torch.cat([x.grad.flatten() for x in model.parameters()])
    assert gradient.isfinite().all() and gradient.any()


@pytest.mark.parametrize("path", NAMES)
def test_released_names_still_resolve(path):
    names = NAMES[path].split()
    for module in (
        importlib.import_module(path),
        functools.reduce(getattr, path.split(".")[1:], omod),
    ):
        assert [name for name in names if not hasattr(module, name)] == []
        assert set(names) <= set(getattr(module, "__all__", names))


def test_a_state_dict_of_an_earlier_revision_names_its_class():
    old = omod.load(DATA / "v2" / "deep_amp.safetensors")
    with pytest.raises(ValueError, match=r"at_revision\(DeepAMP, 2\)"):
        omod.DeepAMP(16, layers=old.layers).load_state_dict(old.state_dict())
    (new := at_revision(omod.DeepAMP, 2)(16, layers=old.layers)).load_state_dict(old.state_dict())
    frames = draw()
    assert torch.equal(run(new.eval().requires_grad_(False), frames).llr, run(old, frames).llr)


def test_a_subclass_takes_the_weights_of_an_earlier_revision(tmp_path):
    class Mine(omod.DeepAMP):
        pass

    path, frames = DATA / "v2" / "deep_amp.safetensors", draw()
    omod.save(omod.load(path, cls=Mine), tmp_path / "mine.safetensors")
    mine = omod.load(tmp_path / "mine.safetensors", cls=Mine)
    assert isinstance(mine, Mine) and mine.revision == 2
    assert torch.equal(run(mine, frames).bits, run(omod.load(path), frames).bits)
