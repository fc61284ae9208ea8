import json

import numpy as np
import pytest
import scipy.io
import torch
from helpers import DATA, draw, relative, run

import omod_torch as omod
from omod_torch.cli.export import main

pytestmark = pytest.mark.filterwarnings("ignore")
SIZE = (26, 2, 16)
MODELS = ["diem_16qam_128x10_5layers", "deep_amp_16qam_128x10"]


@pytest.mark.parametrize("name", MODELS)
def test_torch_export(name, tmp_path):
    main([name, str(tmp_path / "model.pt2"), "--size", *map(str, SIZE)])
    program = torch.export.load(tmp_path / "model.pt2").module()
    for count in (1, 5):
        frames = draw(count, size=SIZE)
        found, expected = run(program, frames), run(omod.load(name), frames)
        assert relative(found["llr"], expected.llr) < 1e-3 and torch.equal(
            found["symbols"], expected.symbols
        )


@pytest.mark.parametrize(
    ("name", "link"), [(MODELS[0], {}), (MODELS[1], {"data_tones": omod.centre_tones(12, 16)})]
)
def test_onnx_in_onnxruntime(name, link, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime", reason="ONNX is an optional extra")
    model = omod.load(name, **link)
    omod.export(model, tmp_path / "model.onnx", size=SIZE)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    for count in (1, 5):
        frames = draw(count, (-5, 15), SIZE, **link)
        inputs = {
            "q": torch.view_as_real(frames.q),
            "h": torch.view_as_real(frames.h),
            "noise_var": frames.noise_var,
        }
        symbols, bits, llr = map(
            torch.tensor,
            session.run(["symbols", "bits", "llr"], {k: v.numpy() for k, v in inputs.items()}),
        )
        expected = run(model, frames)
        assert relative(llr, expected.llr) < 1e-3 and torch.equal(bits, expected.bits)
        assert torch.equal(torch.view_as_complex(symbols), expected.symbols)


def test_the_table_is_enough_to_run_diem_elsewhere(tmp_path):
    from benchmarks.plain import plain_diem, step_unit

    model, frames = omod.load("diem_16qam_128x10"), draw(1, -5.0, SIZE)
    for name in ("table.json", "table.mat"):
        omod.export(model, tmp_path / name)
    table, matlab = (
        json.loads((tmp_path / "table.json").read_text()),
        scipy.io.loadmat(tmp_path / "table.mat"),
    )
    gain = float(frames.h.abs().square().mean())
    units = {"alpha": 1, "beta": (gain * 2 * 10 / 2) ** 0.5, "gamma": 1, "eta": step_unit(frames.h)}
    layers = np.stack([np.array(table[name]) * unit for name, unit in units.items()], 1).tolist()
    assert (
        relative(
            plain_diem(frames.q, frames.h, float(frames.noise_var), 16, layers),
            run(model, frames).estimate,
        )
        < 1e-3
    )
    assert all(np.allclose(matlab[name][0], table[name]) for name in units)
    with pytest.raises(FileExistsError):
        omod.export(model, tmp_path / "table.json")


def test_tables_keep_format_1(tmp_path):
    omod.export(omod.load(DATA / "v1" / "deep_amp.safetensors"), tmp_path / "table.json")
    assert json.loads((tmp_path / "table.json").read_text()) == json.loads(
        (DATA / "v1" / "table.json").read_text()
    )
