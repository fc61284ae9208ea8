"""What an accelerator needs: whole graphs, and few waits for the host."""

import pytest
import torch
from emulated import Device
from helpers import draw, make, relative, run, seeded
from torch.utils._python_dispatch import TorchDispatchMode

import omod_torch as omod
from examples.own_network import OwnNetwork
from omod_torch.simulation.scenario import Scenario
from omod_torch.training.detector import training_loss

pytestmark = pytest.mark.usefixtures("quiet")


class Counts(TorchDispatchMode):
    waits = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.waits += op.overloadpacket.__name__ in ("_local_scalar_dense", "nonzero", "equal")
        return op(*args, **(kwargs or {}))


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


@pytest.mark.parametrize("name", ["diem", "deep_amp", "ep"])
def test_a_frame_takes_few_waits_on_a_device(name):
    with Device() as device:
        run(make(name).to(device.name), draw(1, 5.0, (128, 10, 32)).to(device.name))
    assert device.waits <= 4


@pytest.mark.parametrize("name", ["ep", "diem"])
def test_bad_input_on_a_device_is_named(name):
    frames = draw(2)
    frames.h[1, 3, 0, 5] = torch.nan
    with Device() as device, pytest.raises(ValueError, match=r"h\[1, 3, 0, 5\]"):
        run(make(name).to(device.name), frames.to(device.name))


@pytest.mark.parametrize("name", ["gmap_aem", "box_pg", "box_em", "box_aiem"])
def test_convex_detectors_wait_once_in_eight_iterations(name):
    frames, detector = draw(2, 10.0), make(name, backend="portable", check_inputs=False)
    with Counts() as seen:
        most = int(run(detector, frames).iterations.max())
    assert most > 16 and seen.waits <= most // 8 + 4  # an M-step may have a stretch redone


@pytest.mark.parametrize("name", ["ep", "diem"])
def test_a_wrong_cut_is_found_on_a_device_too(name):
    frames = draw(2, size=(32, 2, 64))
    frames.q = frames.q.roll(1, -1)
    with Device() as device, pytest.warns(omod.MismatchWarning, match="1.0 samples early"):
        result = run(make(name).to(device.name), frames.to(device.name))
        assert result.suspect.device == result.llr.device and result.suspect.all()
