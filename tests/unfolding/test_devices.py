"""What an accelerator needs: whole graphs, and few waits for the host."""

import pytest
import torch
from helpers import draw, make, relative, run, seeded

import omod_torch as omod
from benchmarks.launches import Counts
from examples.own_network import OwnNetwork
from omod_torch.simulation.scenario import Scenario
from omod_torch.training.losses import training_loss

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.mark.parametrize("kind", [omod.DIEM, omod.DeepAMP, OwnNetwork])
def test_a_training_step_is_one_graph_with_no_wait(kind):
    scenario = Scenario(omod.System(26, 2, 16, 16))
    trial = scenario.draw(2, 0.0, seeded())
    model = kind(16, layers=2, backend="portable", check_inputs=False)

    def loss():
        return training_loss(scenario, trial, run(model, trial.frames), "log", 1.0)

    def gradient(function):
        found = torch.autograd.grad(function(), list(model.parameters()), materialize_grads=True)
        return torch.cat([x.flatten() for x in found])

    with Counts() as seen:
        expected = gradient(loss)
    torch.compiler.reset()
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    assert relative(gradient(compiled), expected) < 1e-3 and seen.waits == 0


@pytest.mark.parametrize("name", ["gmap_aem", "box_pg", "box_em", "box_aiem"])
def test_convex_detectors_wait_once_in_eight_iterations(name):
    frames, detector = draw(2, 10.0), make(name, backend="portable", check_inputs=False)
    with Counts() as seen:
        most = int(run(detector, frames).iterations.max())
    assert most > 16 and seen.waits <= most // 8 + 4  # an M-step may have a stretch redone
