import json

import numpy as np
import pytest
import scipy.io
import torch
from helpers import DATA, draw, relative, run
from scipy.stats import norm

import omod_torch as omod
from omod_torch.cli.export import main

pytestmark = pytest.mark.filterwarnings("ignore")
SIZE = (26, 2, 16)
TONES = omod.centre_tones(12, 16)


def test_torch_export_runs_on_any_device_and_default_type(tmp_path):
    omod.save(model := omod.DeepAMP(16, layers=2, data_tones=TONES), tmp_path / "m.safetensors")
    size = ["--size", *map(str, SIZE), "--data-tones", "12"]
    main([str(tmp_path / "m.safetensors"), str(tmp_path / "model.pt2"), *size])
    program = torch.export.load(tmp_path / "model.pt2").module()
    for count, default in ((1, torch.float64), (5, torch.float32)):
        frames = draw(count, size=SIZE, data_tones=TONES)
        torch.set_default_dtype(default)
        try:
            found, expected = run(program, frames), run(model.eval(), frames)
        finally:
            torch.set_default_dtype(torch.float32)
        assert relative(found["llr"], expected.llr) < 1e-3
        assert torch.equal(found["symbols"], expected.symbols)
    assert "cpu" not in program.code and run(program.to("meta"), frames.to("meta"))["llr"].is_meta


@pytest.mark.parametrize(("kind", "link"), [(omod.DIEM, {}), (omod.DeepAMP, {"data_tones": TONES})])
def test_onnx_in_onnxruntime(kind, link, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime", reason="ONNX is an optional extra")
    model = kind(16, layers=2, **link).eval()
    model.envelope = omod.load("diem_16qam_128x10").envelope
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


def ported_diem(table, q, h, noise_var):
    """DIEM on an even array, from docs/formats.md alone."""
    gain = np.mean(abs(h) ** 2)
    h, sigma, spread = h / gain**0.5, (noise_var / 2 / gain) ** 0.5, (h.shape[1] * 10 / 2) ** 0.5

    def gram(x):
        return np.einsum("mnw,mkw,kw->nw", h.conj(), h, x)

    def parts(function, *values):
        return function(*(x.real for x in values)) + 1j * function(*(x.imag for x in values))

    diagonal = (abs(h) ** 2).sum(0)
    diagonal, powers = diagonal + 0.01 * diagonal.mean(1, keepdims=True), [np.ones(h.shape[1:])]
    for _ in range(5):
        powers.append(gram(powers[-1]) / diagonal)
    unit = np.linalg.norm(powers[4]) / np.linalg.norm(powers[5]) / diagonal
    s = last = np.zeros(h.shape[1:], complex)
    names = ("alpha", "beta", "gamma", "eta", "floor")
    for alpha, beta, gamma, eta, floor in zip(*map(table.get, names), strict=True):
        z = np.fft.ifft((h * s).sum(1), norm="ortho") / sigma
        pull = parts(lambda q, z, f=floor: q * norm.pdf(z) / (norm.cdf(q * z) + f), q, z)
        score = (h.conj() * np.fft.fft(pull, norm="ortho")[:, None]).sum(0)
        move = alpha * (s - last)
        x = s + move - eta * unit * (gram(move) - (sigma + beta * spread) * score)
        last, s = s, parts(lambda x, g=gamma: sum(np.tanh(g * (x - e) / 2) for e in (-2, 0, 2)), x)
    return s


def test_the_table_is_enough_to_run_diem_elsewhere(tmp_path):
    model, frames = omod.load("diem_16qam_128x10"), draw(1, -5.0, SIZE)
    frames.h = frames.h * 4 / frames.h.abs().square().mean((2, 3), keepdim=True).sqrt()
    for name in ("table.json", "table.mat"):
        omod.export(model, tmp_path / name)
    table = json.loads((tmp_path / "table.json").read_text())
    found = ported_diem(table, frames.q[0].numpy(), frames.h[0].numpy(), float(frames.noise_var))
    assert relative(torch.tensor(found), run(model, frames).estimate[0]) < 2e-3
    assert np.allclose(scipy.io.loadmat(tmp_path / "table.mat")["eta"][0], table["eta"])
    with pytest.raises(FileExistsError):
        omod.export(model, tmp_path / "table.json")


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_tables_keep_their_format(version, tmp_path):
    omod.export(omod.load(DATA / version / "deep_amp.safetensors"), tmp_path / "table.json")
    assert json.loads((tmp_path / "table.json").read_text()) == json.loads(
        (DATA / version / "table.json").read_text()
    )
