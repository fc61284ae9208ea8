"""Training builds its frames on its device, and so do the last checks."""

import pytest
import torch
from emulated import PLACE, Device
from lightning.pytorch import Callback

import omod_torch as omod
from omod_torch.simulation.scenario import Scenario
from omod_torch.training import frames, selection
from omod_torch.unfolding.envelope import Envelope

SCENARIO = Scenario(omod.System(8, 2, 16, 16, channel=omod.Multipath(2)))


@pytest.mark.usefixtures("quiet")
def test_frames_calibration_and_the_last_check_are_those_of_the_cpu():
    links = [frames.Link(SCENARIO, 2, 4)]

    def results(device):
        model = omod.DIEM(16, layers=1, backend="portable").to(device).eval()
        model.envelope, model.llr_scale = Envelope((0, 5), 2.0, 0.25), model.llr_scale[:2]
        model._llr_factor = lambda problem: 1.0  # two knots keep this quick
        batch = frames.TrainingFrames(links, (0, 5), 0, device)[3]
        held = frames.ValidationFrames(links, (0, 5), 0, device)[1][1]
        assert batch.h.device == held.h.device == device
        selection.calibrate(model, links, 0)
        assert (model.llr_scale != 1).all()
        return batch.h.cpu(), held.frames.q.cpu(), model.llr_scale.cpu()

    def lost(device):
        return selection.lost_frames(omod.detector("bussgang", 16), SCENARIO, 30.0, 4, 0, device)

    expected = results(torch.device("cpu")), lost(None)
    with Device():
        torch.testing.assert_close((results(PLACE), lost(PLACE)), expected, rtol=0.01, atol=1e-4)


def test_a_step_reads_one_value_from_its_device():
    seen, model = [], omod.DIEM(16, layers=2)

    class Between(Callback):
        def on_train_batch_end(self, *_):
            seen.extend(entry.tape.script.may_leave for entry in model._replay.entries.values())

    short = {"max_steps": 2, "validation_frames": 1, "check_frames": 0, "progress": False}
    omod.train(model, SCENARIO.system, callbacks=[Between()], **short)
    assert len(seen) >= 4 and not any(seen) and model.check_inputs  # so only the loss is fetched
