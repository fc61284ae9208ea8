"""Each learned scalar of a shipped network acts where it was trained to act.

OBMNet and DeepHOTML have no shipped weights, and are held against transcriptions instead.
"""

import itertools

import pytest
import torch
from helpers import draw

import omod_torch as omod

pytestmark = pytest.mark.usefixtures("quiet")
FRAMES = draw(4, 12.0, (32, 4, 32), channel=omod.Rayleigh(4))
MEASURED = {
    "diem_16qam_128x10": (0.39596, 0.07946),
    "deep_amp_16qam_128x10": (0.325108, 0.0732862),
    "deep_amp_16qam": (0.341817, 0.0736654),
    "deep_ep_16qam_32x4": (0.401554, 0.0900387),
}


def measures(model):
    """The mean squared error, and the LLRs' cross-entropy."""
    result = model(FRAMES.q.cdouble(), FRAMES.h.cdouble(), FRAMES.noise_var)
    loss = torch.nn.functional.binary_cross_entropy_with_logits(result.llr, FRAMES.bits.double())
    return float((result.estimate - FRAMES.symbols).abs().square().mean()), float(loss)


@pytest.mark.parametrize("name", MEASURED)
def test_a_shipped_network_runs_todays_code_and_gives_what_it_gave(name):
    model = omod.load(name)
    assert type(model) in (omod.DIEM, omod.DeepAMP, omod.DeepEP)
    assert measures(model) == pytest.approx(MEASURED[name], rel=1e-4)


@pytest.mark.parametrize("name", ["diem_16qam_128x10", "deep_amp_16qam"])
def test_that_would_fail_if_two_scalars_were_swapped(name):
    layer = (model := omod.load(name)).layer
    for a, b in itertools.pairwise(model.table()):

        def swapped(problem, state, weights, a=a, b=b):
            found = {a: getattr(weights, b), b: getattr(weights, a)}
            return layer(
                problem, state, omod.unfolding.Weights(weights.index, **weights._values | found)
            )

        model.layer = swapped
        assert measures(model) != pytest.approx(MEASURED[name], rel=1e-4), (a, b)
