"""Import paths of earlier releases."""

import importlib

import pytest
from helpers import python

from omod_torch.legacy.moved import MOVED


@pytest.mark.parametrize("old", MOVED)
def test_an_old_path_has_the_names_of_the_modules_that_took_its_place(old):
    module = importlib.import_module(f"omod_torch.{old}")
    for place in MOVED[old]:
        names = vars(importlib.import_module(f"omod_torch.{place}"))
        assert {name for name in names if not name.startswith("_")} <= vars(module).keys()


def test_every_way_to_reach_an_old_module():
    code = """
import omod_torch as omod
assert omod.io.export.export is omod.export and omod.io.models.load is omod.load
assert not hasattr(omod.io, "nothing")
from omod_torch.io import channels, model_files
from omod_torch.io.frames import Q_FORMATS, ROLES, Chunk, Conventions, FrameFile
from omod_torch.io.models import locate, provenance, read, save_model, stored
assert channels.load_channels is omod.load_channels and model_files.read is read
"""
    python("-c", code)
