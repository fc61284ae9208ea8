"""A user's own set of channels."""

import numpy as np
import pytest
import scipy.io
from frame_files import FRAMES
from helpers import draw, relative

import omod_torch as omod


def test_channels_in_a_npy_file_with_sionnas_seven_axes(tmp_path):
    np.save(tmp_path / "h.npy", FRAMES.h.numpy()[:, None, :, :, None, None])
    channel = omod.load_channels(tmp_path / "h.npy", domain="h", rows="1:2")
    assert relative(draw(1, size=(24, 2, 32), channel=channel).h[0], FRAMES.h[1]) < 1e-5


def test_blank_rows_of_a_channel_set_are_named(tmp_path):
    scipy.io.savemat(
        tmp_path / "h.mat", {"h": FRAMES.h.numpy() * np.arange(3)[:, None, None, None]}
    )
    with pytest.warns(UserWarning, match="1 of the 3 rows .* are blank"):
        omod.load_channels(tmp_path / "h.mat")
