import json
import zipfile

import numpy as np
import pytest
import scipy.io
import torch
from helpers import DATA, draw, relative, run
from scipy.stats import norm

import omod_torch as omod
from omod_torch.cli.export import main
from omod_torch.io import models

pytestmark = pytest.mark.filterwarnings("ignore")
SIZE = (26, 2, 16)
TONES = omod.centre_tones(12, 16)


def test_torch_export_runs_on_any_device_and_default_type(tmp_path):
    link = {"data_tones": TONES, "adc_bits": 3}
    omod.save(model := omod.DeepAMP(16, layers=2, **link), tmp_path / "m.safetensors")
    main([str(tmp_path / "m.safetensors"), str(tmp_path / "model.pt2"), "--size", *map(str, SIZE)])
    with zipfile.ZipFile(tmp_path / "model.pt2") as archive:
        assert sum(x.file_size for x in archive.infolist() if "inputs" in x.filename) < 2000
    program = torch.export.load(tmp_path / "model.pt2").module()
    for count, default in ((1, torch.float64), (5, torch.float32)):
        frames = draw(count, size=SIZE, **link)
        torch.set_default_dtype(default)
        try:
            found, expected = run(program, frames), run(model.eval(), frames)
        finally:
            torch.set_default_dtype(torch.float32)
        assert relative(found["llr"], expected.llr) < 1e-3
        assert torch.equal(found["symbols"], expected.symbols)
    assert "cpu" not in program.code and run(program.to("meta"), frames.to("meta"))["llr"].is_meta


@pytest.mark.parametrize(
    ("kind", "link"),
    [(omod.DIEM, {}), (omod.DeepAMP, {"data_tones": TONES})],
)
def test_onnx_in_onnxruntime(kind, link, tmp_path):
    import onnxruntime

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


@pytest.mark.parametrize(
    ("suffix", "model"),
    [
        ("onnx", omod.DIEM(16, layers=1)),
        ("pt2", omod.DeepEP(16, layers=1, search=False)),
    ],
)
def test_a_model_that_learned_a_level_takes_thresholds(suffix, model, tmp_path):
    model.threshold_level, path = 1.0, tmp_path / f"model.{suffix}"
    omod.export(model.eval(), path, size=SIZE)
    f = draw(3, size=SIZE, thresholds=1.0)
    if suffix == "pt2":
        llr = torch.export.load(path).module()(f.q, f.h, f.noise_var, f.thresholds)["llr"]
    else:
        pairs = {x: torch.view_as_real(getattr(f, x)).numpy() for x in ("q", "h", "thresholds")}
        import onnxruntime

        session = onnxruntime.InferenceSession(path)
        llr = torch.tensor(session.run(["llr"], pairs | {"noise_var": f.noise_var.numpy()})[0])
    assert relative(llr, run(model, f, thresholds=f.thresholds).llr) < 1e-3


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


def test_an_earlier_file_is_exported_for_the_link_of_its_training(tmp_path, monkeypatch):
    exported = []
    monkeypatch.setattr("omod_torch.cli.export.export", lambda x, *_, **__: exported.append(x))
    description, weights = models.read(DATA / "v2/diem.safetensors")
    description["envelope"]["adc_bits"], description["config"]["system"]["dc_tone"] = 2, False
    models.save(models.Stored(description, weights), path := tmp_path / "m.safetensors")
    command = [str(path), "m.pt2", "--size", "32", "2"]
    with pytest.raises(SystemExit):  # since the file does not hold the tones
        main([*command, "128"])
    main([*command, "128", "--data-tones", "99"])
    main([*command, "128", "--adc-bits", "1", "--data-tones", "128"])
    assert [(x.adc_bits, x.used_tones) for x in exported] == [(2, 99), (1, 128)]


def test_a_graph_that_cannot_be_right_is_refused(tmp_path):
    class Scaled(omod.DIEM):
        def forward(self, q, h, noise_var):
            return super().forward(q, h, 2 * noise_var)

    plain = omod.DIEM(16, layers=1)
    for model, name, size, error, cause in (
        (plain, "m.pt2", (10**6, 1000, 2**16), MemoryError, "Check the size"),
        (plain, "m.onnx", (2, 1, 2**22), MemoryError, "Check the size"),
        (plain, "m.pt2", 16, ValueError, "size=16"),
        (omod.DIEM(16, data_tones=TONES), "m.pt2", (8, 2, 32), ValueError, "are for 16 subc"),
        (Scaled(16, layers=1), "m.onnx", SIZE, ValueError, "its own forward"),
    ):
        with pytest.raises(error, match=cause):
            omod.export(model, tmp_path / name, size=size)
    assert not list(tmp_path.iterdir())
