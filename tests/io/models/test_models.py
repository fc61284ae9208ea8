"""Shipped models, bundles and model files."""

import json
import os
import warnings

import pytest
import safetensors.torch
import torch
import yaml
from helpers import DATA, LEARNED, ROOT, draw, errors, make, relative, run
from torch._subclasses import FakeTensorMode

import omod_torch as omod
from omod_torch.io import models

EXPERIMENTS = {
    "16qam_128x10": (128, 10),
    "16qam_256x20": (256, 20),
    "64qam_128x6": (128, 6),
    "64qam_256x12": (256, 12),
}


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("experiment", EXPERIMENTS)
@pytest.mark.parametrize("name", LEARNED)
def test_shipped_models_lose_no_frame_at_high_snr(name, experiment):
    model = omod.load(f"{name}_{experiment}")
    top = model.envelope.snr_range[1]
    frames = draw(6, (top, top + 10), (*EXPERIMENTS[experiment], 256), model.qam)
    assert errors(run(model, frames), frames) <= 3
    assert model.layers == 20 if name == "diem" else model.layers <= 6


def test_each_shipped_model_has_the_config_that_made_it():
    for name in omod.shipped_models():
        description = models.read(name).description
        if description["kind"] != "bundle":
            config = yaml.safe_load((ROOT / "checkpoints" / f"{name}.yaml").read_text())
            assert (
                description["config"].items() <= config.items() and "seed" in description["config"]
            )


@pytest.mark.parametrize(
    ("size", "count"), [((64, 5, 64), 800), ((256, 20, 64), 200), ((128, 10, 1024), 24)]
)
def test_one_deep_amp_model_serves_other_sizes(size, count):
    frames = draw(count, 5.0, size)
    assert errors(run(make("deep_amp"), frames), frames) <= 1.25 * errors(
        run(make("ep"), frames), frames
    )


@pytest.mark.parametrize(("snr", "count"), [(0.0, 20), (5.0, 100)])
def test_llrs_predict_the_error_rate(snr, count):
    frames = draw(count, snr, (128, 10, 256))
    for name, tolerance in (("ep", 0.25), ("deep_amp", 0.25), ("diem", 0.5)):
        llr = run(make(name), frames).llr
        assert (-llr.abs()).sigmoid().sum() == pytest.approx(
            int(((llr > 0) != frames.bits).sum()), rel=tolerance
        )


@pytest.mark.parametrize(
    ("snr", "users", "cause"), [(40.0, 5, "SNR of -12 to 17"), (5.0, 12, "load of")]
)
def test_use_far_outside_training_warns_once(snr, users, cause):
    model, frames = make("diem"), draw(2, snr, (64, users, 32))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(model, draw(2, 19.0, (64, 5, 32)))
        assert not caught
        run(model, frames), run(model, frames)
    assert len(caught) == 1 and cause in str(caught[0].message)


def test_a_model_for_another_constellation_is_refused():
    with pytest.raises(ValueError, match="trained for 16-QAM, not 64-QAM"):
        omod.load("diem_16qam_128x10_bundle", qam=64)


def variant(folder, snr_range, source="diem_16qam_128x10_5layers"):
    description, weights = models.read(source)
    description["envelope"]["snr_range"] = snr_range
    path = folder / f"{source}{snr_range[0]}.safetensors"
    models.save(
        models.Stored(description, {k: v * (1 + snr_range[0] / 500) for k, v in weights.items()}),
        path,
    )
    return path


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("checks", [True, False])
def test_a_bundle_routes_gaps_overlaps_and_outsiders(tmp_path, checks):
    paths = [variant(tmp_path, span) for span in ([-12, 2], [-2, 6], [12, 20])]
    omod.save_bundle(paths, tmp_path / "bundle.safetensors")
    expected = {30.0: 2, -1.0: 0, 8.0: 1, -30.0: 0, 1.0: 1, 10.0: 2}
    frames = draw(6, list(expected), (64, 5, 32))
    result = omod.load(tmp_path / "bundle.safetensors", check_inputs=checks)(
        frames.q, frames.h * 1e-3, frames.noise_var * 1e-6
    )
    alone = [run(omod.load(path), frames).llr for path in paths]
    for frame, model in enumerate(expected.values()):
        assert [relative(result.llr[frame], each[frame]) < 1e-3 for each in alone] == [
            i == model for i in range(3)
        ]


def test_a_bundle_of_strangers_is_refused(tmp_path):
    for other, cause in (
        ("diem_64qam_128x6", "qam"),
        ("deep_amp_16qam_128x10", "name"),
        ("diem_16qam_256x20", "one model per SNR range"),
    ):
        with pytest.raises(ValueError, match=cause):
            omod.save_bundle(["diem_16qam_128x10", other], tmp_path / "bundle.safetensors")
    assert not list(tmp_path.iterdir())


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize(
    "name", ["diem.safetensors", "deep_amp.safetensors", "bundle.safetensors", "training/last.ckpt"]
)
@pytest.mark.parametrize("version", ["v1", "v2"])
def test_stored_files_give_the_same_results(name, version):
    held = safetensors.torch.load_file(DATA / version / "expected.safetensors")
    result = omod.load(DATA / version / name)(
        torch.view_as_complex(held["q"]), torch.view_as_complex(held["h"]), held["noise_var"]
    )
    assert relative(result.llr, held[name]) < 1e-4


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("name", ["diem.safetensors", "bundle.safetensors", "linked.ckpt"])
def test_stored_files_of_version_3_keep_their_link_and_attributes(name):
    held = safetensors.torch.load_file(DATA / "v3" / "answers.safetensors")
    q, h = (torch.view_as_complex(held[key]) for key in "qh")
    assert relative(omod.load(DATA / "v3" / name)(q, h, held["noise_var"]).llr, held[name]) < 1e-4


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_bad_model_files_get_a_clear_error(tmp_path):
    description, weights = models.read("diem_16qam_128x10")

    def write(name, description=description, **changes):
        safetensors.torch.save_file(
            weights | changes, tmp_path / name, {models.KEY: json.dumps(description)}
        )

    write("newer", description | {"format_version": models.FORMAT_VERSION + 1})
    write("nan", alpha=weights["alpha"] * torch.nan)
    write("short", alpha=weights["alpha"][:3].clone())
    safetensors.torch.save_file(weights, tmp_path / "foreign")
    (tmp_path / "cut").write_bytes(models.locate("diem_16qam_128x10").read_bytes()[:-20])
    (tmp_path / "cut.ckpt").write_bytes((DATA / "v1/training/last.ckpt").read_bytes()[:3000])
    (tmp_path / "text.mat").write_text("hello")
    torch.save({"state_dict": {}}, tmp_path / "foreign.ckpt")
    torch.save({models.KEY: Payload(tmp_path / "ran")}, tmp_path / "code.ckpt")
    causes = {
        "newer": "upgrade",
        "nan": "NaN",
        "short": "damaged",
        "foreign": "did not write it",
        "cut": "truncated",
    }
    causes |= {
        "cut.ckpt": "truncated",
        "foreign.ckpt": "not a checkpoint",
        "code.ckpt": "not a checkpoint",
        "text.mat": "cannot be read",
    }
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=cause):
            omod.load(tmp_path / name, qam=16)
    assert not (tmp_path / "ran").exists()
    with pytest.raises(FileNotFoundError, match="diem_16qam_128x10"):
        omod.load("diem_16qam")


@pytest.mark.parametrize(
    "name",
    ["diem_16qam_128x10_5layers", DATA / "v2/deep_amp.safetensors", DATA / "v2/bundle.safetensors"],
    ids=["diem", "deep_amp", "bundle"],
)
class TestPortablePath:
    def test_compiles_to_one_graph(self, name):
        frames, model = draw(2, size=(26, 2, 16)), omod.load(name)
        torch.compiler.reset()
        compiled, eager = (
            run(torch.compile(model, fullgraph=True, backend="aot_eager"), frames),
            run(model, frames),
        )
        assert relative(compiled.llr, eager.llr) < 1e-3 and torch.equal(compiled.bits, eager.bits)

    @pytest.mark.parametrize(
        "options", [{}, {"adc_bits": 2, "data_tones": omod.centre_tones(12, 16)}]
    )
    def test_reads_no_value_and_stays_on_its_device(self, name, options):
        model = omod.load(name, check_inputs=False, device="meta", **options)
        q, h = (
            torch.empty(s, dtype=torch.complex64, device="meta")
            for s in ((3, 2, 8, 16), (3, 1, 8, 2, 16))
        )
        with FakeTensorMode(allow_non_fake_inputs=True):  # refuses to mix devices
            result = model(q, h, 1.0)
        assert {
            x.device.type
            for x in (result.estimate, result.symbols, result.bits, result.llr, result.iterations)
        } == {"meta"}
        assert result.llr.shape == (3, 2, 2, 16, 4)


@pytest.mark.filterwarnings("ignore")
def test_the_default_compiler_gives_equal_results():
    frames, model = draw(2, size=(26, 2, 16)), omod.load(DATA / "v1" / "deep_amp.safetensors")
    torch.compiler.reset()
    assert (
        relative(run(torch.compile(model, fullgraph=True), frames).llr, run(model, frames).llr)
        < 1e-3
    )


@pytest.mark.parametrize("name", LEARNED)
def test_training_gradients_agree_between_back_ends(name):
    frames, gradients = draw(2, 0.0, (52, 4, 32)), []
    for backend in ("fused", "portable"):
        model = make(name, backend=backend).requires_grad_()
        result = run(model, frames)
        (
            (result.estimate - frames.symbols).abs().square().mean() + result.llr.tanh().mean()
        ).backward()
        gradients.append(torch.cat([p.grad.flatten() for p in model.parameters()]))
    assert relative(*gradients) < 1e-3


def test_a_stored_channel_prior_gives_the_same_taps():
    held = safetensors.torch.load_file(DATA / "v2" / "expected.safetensors")
    taps = torch.view_as_complex(held["h"])[:, :, 0]
    found = omod.load(DATA / "v2" / "prior.safetensors")(taps, torch.ones(len(taps), taps.shape[2]))
    assert relative(torch.view_as_real(found.taps), held["prior.safetensors"]) < 1e-4
