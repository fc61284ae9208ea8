"""What MATLAB, Sionna, radios and spreadsheets write is read, or refused with its remedy."""

import json

import numpy as np
import pytest
import torch
from frame_files import EXPECTED, FRAMES, arrays, save
from helpers import DATA, draw, relative

from omod_torch.evaluation import points


def right(found):
    return np.array_equal(found["bits"], EXPECTED.bits.numpy())


def with_prefix(q, length=5):
    return np.concatenate((q[..., -length:], q), -1)


def test_a_struct_among_unrelated_variables(detect):
    others = {"note": "run 3", "cells": np.array([{"a": 1}, {"b": "x"}]), "nothing": np.zeros(0)}
    assert right(detect({"rx": arrays(), **others}, name="in.mat"))


def test_real_and_imaginary_parts_in_two_variables(detect, refused):
    q = FRAMES.q.numpy()
    held = arrays(q=None, yI=q.real, yQ=q.imag)
    assert "yI+yQ" in refused(held, "--names", "q=yI")
    assert right(detect(held, "--names", "q=yI+yQ"))
    assert right(detect(arrays(q=None, q_re=q.real, q_im=q.imag), name="in.mat"))


def test_a_cyclic_prefix_is_named_and_removed(detect, refused):
    q, taps = with_prefix(FRAMES.q.numpy()), np.fft.ifft(FRAMES.h.numpy())[..., :16]
    for held in (arrays(q=q), arrays(q=q, h=None, taps=taps, symbols=None)):
        assert "--cyclic-prefix 5" in refused(held)
        assert right(detect(held, "--cyclic-prefix", "5"))


def test_symbols_as_matlabs_indices(detect, capsys):
    gray = np.array([0, 1, 3, 2])
    s = FRAMES.symbols.numpy()
    index = 4 * gray[(s.real.astype(int) + 3) // 2] + gray[(3 - s.imag.astype(int)) // 2]
    detect(arrays(symbols=index))
    wrong, said = int((EXPECTED.bits != FRAMES.bits).sum()), capsys.readouterr().out
    assert f"({wrong} errors" in said and "MATLAB's qammod does" in said


def test_a_numpy_scalar_in_a_torch_file(detect, tmp_path):
    held = {"q": FRAMES.q, "h": FRAMES.h, "noise_var": np.float32(FRAMES.noise_var[0])}
    torch.save(held, tmp_path / "in.pt")
    assert right(detect(tmp_path / "in.pt"))


@pytest.mark.parametrize("name", ["in.cs16", "in.sigmf-data"])
def test_captures_from_radios(name, detect, tmp_path):
    samples = torch.view_as_real(FRAMES.q.mT.contiguous()).numpy() * 700
    samples.astype("<i2").tofile(tmp_path / name)
    if "sigmf" in name:
        fields = {"core:datatype": "ci16_le", "core:num_channels": 24, "core:version": "1.0.0"}
        meta = {"global": fields, "captures": [{"core:sample_start": 0}], "annotations": []}
        (tmp_path / "in.sigmf-meta").write_text(json.dumps(meta))
    assert right(detect([tmp_path / name, save(tmp_path / "h.npz", arrays(q=None))]))


def test_octaves_text_names_the_remedy(refused, tmp_path):
    (tmp_path / "in.mat").write_text("# Created by Octave 9.2.0\n# name: q\n")
    assert "save -v7" in refused(tmp_path / "in.mat")


@pytest.mark.parametrize("value", ["5", np.zeros((0, 0)), True])
def test_matlabs_text_empty_and_logical_are_no_noise_level(value, refused):
    assert "noise_var" in refused(arrays(noise_var=value), name="in.mat")


@pytest.mark.parametrize("name", ["in.npz", "in.mat"])
def test_a_slot_with_pilots_and_no_channel(name, detect):
    frames = draw(2, 5.0, (32, 2, 64), sample={"pilots": 1, "symbols_per_channel": 13})
    held = {key: getattr(frames, key).numpy() for key in ("q", "pilot_q", "pilots", "noise_var")}
    for options in ((), ("--taps", "16", "--gain", "16")):
        found = detect(held, *options, name=name)
        assert (found["bits"] != frames.bits.numpy()).mean() < 0.005
        assert relative(torch.tensor(found["h"]), frames.h[:, 0]) < 0.25


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode(),
        lambda text: (text.replace(",", "\t") + "\t\t\n").encode(),
        lambda text: text.replace("True", "TRUE").encode("utf-8-sig"),
    ],
)
def test_results_that_a_spreadsheet_has_saved(saved, tmp_path):
    original = DATA / "v1" / "evaluation" / "results.csv"
    (tmp_path / "results.csv").write_bytes(saved(original.read_text()))
    assert points.read_csv(tmp_path / "results.csv") == points.read_csv(original)
