"""Any input to our parsers gives a result or a clear error, soon and in little memory."""

import contextlib
import json
import time
import tracemalloc

import numpy as np
import pytest
import safetensors.torch
import scipy.io
from helpers import DATA, compose
from hypothesis import given, settings
from hypothesis import strategies as st

import omod_torch as omod
from omod_torch.cli import config
from omod_torch.cli.errors import MISTAKES
from omod_torch.cli.values import quoted
from omod_torch.evaluation import counts, points
from omod_torch.io import models
from omod_torch.io.data.arrays import open_arrays
from omod_torch.io.data.conventions import Conventions
from omod_torch.io.data.frames import FrameFile

pytestmark = pytest.mark.filterwarnings("ignore")
MANY = settings(max_examples=100)
ATOMS = st.sampled_from([None, True, -1, 0, 3, 10**12, 0.5, 1e308, float("nan"), "", "x", [], {}])
VALUES = ATOMS | st.lists(ATOMS, max_size=3)


@contextlib.contextmanager
def bounded():
    start = time.process_time()
    tracemalloc.start()
    try:
        yield
    except MISTAKES as error:
        assert len(str(error)) > 15
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 2**28 and time.process_time() - start < 30


def changed(held, data):
    """`held` with one entry, at any depth, replaced or dropped."""
    if not isinstance(held, dict | list) or not held or not data.draw(st.integers(0, 5)):
        return data.draw(VALUES)
    key = data.draw(st.sampled_from(list(held) if isinstance(held, dict) else range(len(held))))
    held = held.copy()
    if data.draw(st.integers(0, 5)):
        held[key] = changed(held[key], data)
    else:
        del held[key]
    return held


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


@MANY
@given(st.data())
def test_matlab_layouts(folder, data):
    shapes = st.lists(st.sampled_from([1, 2, 2, 4, 4]), max_size=4)
    held = {
        name: np.full(data.draw(shapes), data.draw(st.sampled_from([1 + 1j, 1 + 1j, 1.0, True])))
        for name in ("q", *data.draw(st.sets(st.sampled_from(["h", "taps", "symbols", "bits"]))))
    }
    axes = data.draw(st.dictionaries(st.sampled_from(list(held)), st.text("BTMNWLCI1", max_size=5)))
    scipy.io.savemat(folder / "in.mat", held)
    with bounded(), open_arrays(folder / "in.mat") as arrays:
        for chunk in FrameFile(arrays, Conventions(4, axes=axes, noise_var=1.0)).chunks():
            assert chunk.q.shape[-1] == chunk.h.shape[-1]


@MANY
@given(st.sampled_from(["diem", "deep_amp", "bundle"]), st.data())
def test_model_files(folder, name, data):
    description, weights = models.read(DATA / "v2" / f"{name}.safetensors")
    description.pop("config", None)
    header = {models.KEY: json.dumps(changed(description, data))}
    safetensors.torch.save_file(weights, folder / "model.safetensors", header)
    with bounded():
        assert omod.load(folder / "model.safetensors").soft_output


@MANY
@given(st.data())
def test_counts_and_results(folder, data):
    held = json.loads((DATA / "v2" / "evaluation" / "counts.json").read_text())
    (folder / "counts.json").write_text(json.dumps(changed(held, data)))
    with bounded():
        found = counts.read(folder / "counts.json").counts
        assert all(t.bit_errors <= t.bits for point in found.values() for t in point.values())
    text = (DATA / "v2" / "evaluation" / "results.csv").read_text()
    at = data.draw(st.integers(0, len(text)))
    (folder / "results.csv").write_text(text[:at] + data.draw(st.text(max_size=3)) + text[at + 1 :])
    with bounded():
        assert all(0 <= row["ber"] <= 1 for row in points.read_csv(folder / "results.csv"))


@settings(max_examples=25)
@given(
    st.sampled_from(["snr_db", "system.users", "system.data_tones", "channel.taps", "channel"]),
    st.text("0123456789:,.-e[]{} −é'", max_size=7),
)
def test_overrides(key, value):
    with bounded():
        found = config.resolve(compose("evaluate", quoted(f"{key}={value}")), "evaluate")[0]
        assert config.scenario_from(found).system.users > 0
