"""A run that an earlier revision began goes on in that revision."""

import pytest
import torch

import omod_torch as omod
from omod_torch.legacy.deep_amp_2 import DeepAMP2
from omod_torch.training.detector import DetectorTraining

OPTIONS = {"max_steps": 6, "validate_every": 3, "validation_frames": 2, "check_frames": 0}


def train(model, folder):
    system = omod.System(16, 2, 16, 16)
    return omod.train(model, system, output_dir=folder, pictures=False, progress=False, **OPTIONS)


def test_deep_amp_resumes_in_the_revision_of_its_checkpoint(tmp_path, monkeypatch):
    whole, loss = train(DeepAMP2(16, layers=2), None), DetectorTraining.loss
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(
            DetectorTraining, "loss", lambda s, *x: 1 / (s.global_step < 4) and loss(s, *x)
        )
        train(DeepAMP2(16, layers=2), tmp_path)
    resumed = train(omod.DeepAMP(16, layers=2), tmp_path)
    assert resumed.revision == 2 and torch.equal(resumed.base, whole.base)
