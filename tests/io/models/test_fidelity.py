"""What is loaded is what was saved, or saving refuses."""

import json

import numpy as np
import pytest
import torch
from helpers import DATA, draw, relative, run
from torch import nn

import omod_torch as omod
from examples.own_detector import SoftZeroForcing
from omod_torch.io import models

pytestmark = pytest.mark.usefixtures("quiet")
TONES = omod.centre_tones(12, 16)
PORTABLE = {"backend": "portable"}


class Net(omod.unfolding.Network):
    boost = 1.0

    def __init__(self, qam, damping=1.0, layers=2, **options):
        super().__init__(qam, layers=layers, **options)
        self.damping, self._shrink, self.squash = damping / 2, 1.0, torch.tanh
        self.dither, self.scales = torch.randn(2, 1) / 10, {0: 1.0, 1: (1.0, 1j)[0]}
        self.register_buffer("tilt", torch.zeros(1), persistent=False)
        self.inner = nn.Sequential(nn.Linear(1, 1), nn.LeakyReLU(0.1))
        self.per_layer("step", 0.5, "positive")

    def layer(self, problem, s, weights):
        step = self.boost * self.damping * self._shrink * self.scales[weights.index] * weights.step
        x = s + step * problem.step_size * problem.score(s, 1e-3) + self.dither + self.tilt
        parts = self.inner(torch.view_as_real(x)[..., None])[..., 0]
        self.last_problem = problem
        return x + torch.view_as_complex(self.squash(parts)) * getattr(self, "late", 1.0)


class Damped(omod.DIEM):
    def __init__(self, qam, share=1.0, **options):
        super().__init__(qam, layers=2, **options)
        self.share = nn.Parameter(torch.full((round(1 / share),), share))

    def table(self):
        return {name: self.share[0] * row for name, row in super().table().items()}


class NoBeta(omod.DIEM):
    def table(self):
        return super().table() | {"beta": torch.zeros(self.layers)}


class Around(nn.Module):
    def __init__(self, inner, squash=torch.tanh):
        super().__init__()
        self.inner, self.squash, self.gain = inner, squash, nn.Parameter(torch.rand(()))

    def forward(self, q, h, noise_var):
        return self.inner(q, h * self.squash(self.gain), noise_var)


def reloaded(model, folder, **options):
    omod.save(model, folder / "m.safetensors", overwrite=True)
    return omod.load(folder / "m.safetensors", cls=type(models.unwrapped(model)), **options)


@torch.no_grad()  # a pass that keeps gradients rounds otherwise
def answer(model, **link):
    return run(model.eval(), draw(2, size=(26, 2, 16), **link)).estimate


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("damping", 0.1),
        ("damping", np.float32(0.1)),
        ("boost", 2),
        ("late", 0.5),
        ("_shrink", 0.5),
        ("depth", 1),
        ("hold_snr_db", 0.0),
        ("scales", {0: 0.5, 1: 1j}),
        ("scales", (0.5, 2.0)),
        ("scales", np.array([0.5, 2.0])),
        ("tilt", torch.ones(1)),
        ("inner.1.negative_slope", -1.0),
    ],
    ids=str,
)
def test_an_option_that_was_changed_later_is_stored(name, value, tmp_path):
    model, (owner, _, own) = Net(16, 0.8, **PORTABLE), name.rpartition(".")
    model.inner[0].weight.data.fill_(1)
    before, state = answer(model), torch.get_rng_state()
    setattr(model.get_submodule(owner), own, value)
    assert not torch.equal(answer(model), before)
    omod.save(model, tmp_path / "first.safetensors")
    assert torch.equal(state, torch.get_rng_state())
    twice = reloaded(omod.load(tmp_path / "first.safetensors", cls=Net), tmp_path, **PORTABLE)
    assert torch.equal(answer(twice), answer(model))


def test_an_option_given_to_load_wins(tmp_path):
    model = Net(16)
    model.damping = 0.1
    assert reloaded(model, tmp_path, damping=4.0).damping == 2.0


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda x: setattr(x, "squash", torch.sin), "squash"),
        (lambda x: setattr(x, "layer", lambda problem, s, weights: s), "layer"),
        (lambda x: setattr(x, "late", torch.zeros(2**21)), "late"),
        (lambda x: x.inner.__setitem__(1, nn.Tanh()), "inner.1"),
        (lambda x: x.inner.register_forward_hook(lambda *_: None), "inner.hooks"),
        (lambda x: x.register_buffer("extra", torch.ones(1)), "extra"),
        (lambda x: nn.utils.parametrizations.weight_norm(x.inner[0]), "parametrizations"),
    ],
)
def test_a_change_that_needs_code_is_refused(change, named, tmp_path):
    change(model := Net(16))
    with pytest.raises(ValueError, match=f"changed after it was built.*{named}"):
        omod.save(model, tmp_path / "m.safetensors")
    assert not list(tmp_path.iterdir())


def test_a_training_run_keeps_such_a_model_and_loading_tells(tmp_path):
    model = Net(16)
    model.squash = torch.sin
    models.save(models.stored(model), tmp_path / "m.safetensors")
    with pytest.warns(UserWarning, match="trained with a change to squash"):
        omod.load(tmp_path / "m.safetensors", cls=Net)


@pytest.mark.parametrize("kind", [omod.DIEM, omod.DeepAMP, Net, Damped])
def test_the_link_is_stored(kind, tmp_path):
    link = {"adc_bits": 3, "data_tones": TONES}
    model = kind(16, **link, **PORTABLE, **({"share": 0.5} if kind is Damped else {"layers": 2}))
    loaded = reloaded(model, tmp_path, **PORTABLE)
    assert torch.equal(answer(loaded, **link), answer(model, **link))
    other = reloaded(model, tmp_path, adc_bits=1, data_tones=None)
    assert other.adc_bits == 1 and other.data_tones is other.used_tones is None


def test_a_bundle_keeps_its_link_and_refuses_a_mix(tmp_path):
    low, high = (omod.load("diem_16qam_128x10_5layers", adc_bits=2) for _ in range(2))
    high.envelope = type(low.envelope)((20, 30), 16.0, 0.1, 2)
    omod.save_bundle([low, high], tmp_path / "both.safetensors")
    both = omod.load(tmp_path / "both.safetensors")
    assert [x.adc_bits for x in (both, *both.models)] == [2, 2, 2]
    with pytest.raises(ValueError, match="agree in adc_bits"):
        omod.save_bundle([high, "diem_16qam_128x10"], tmp_path / "mix.safetensors")


@pytest.mark.parametrize(
    "wrap",
    [
        lambda x: torch.compile(x, backend="eager"),
        nn.DataParallel,
        lambda x: nn.DataParallel(torch.optim.swa_utils.AveragedModel(x)),
    ],
)
def test_the_model_inside_a_wrapper_is_saved_and_exported(wrap, tmp_path):
    model = omod.DIEM(16, layers=2).requires_grad_(False)
    model.log_eta += 0.1
    omod.save(wrap(model), tmp_path / "m.safetensors")
    omod.export(wrap(model), tmp_path / "table.json")
    assert torch.equal(omod.load(tmp_path / "m.safetensors").log_eta, model.log_eta)
    assert json.loads((tmp_path / "table.json").read_text())["eta"] == model.table()["eta"].tolist()


def test_a_wrapper_of_the_users_asks_for_its_objects_again(tmp_path):
    model = Around(omod.DIEM(16, layers=2, **PORTABLE), torch.exp)
    model.inner.log_eta.data += 0.1
    fresh = omod.DIEM(16, layers=2, **PORTABLE)
    with pytest.raises(ValueError, match="an object as `squash`"):
        reloaded(model, tmp_path, inner=fresh)
    loaded = reloaded(model, tmp_path, inner=fresh, squash=torch.exp)
    assert torch.equal(answer(loaded), answer(model))


def test_arguments_that_a_plain_module_forgot_are_asked_for(tmp_path):
    model = SoftZeroForcing(16, hidden=3).double()
    with pytest.warns(UserWarning, match="lacks arguments"):
        omod.save(model, tmp_path / "m.safetensors")
    loaded = omod.load(tmp_path / "m.safetensors", cls=SoftZeroForcing, hidden=3)
    assert loaded.refine[0].weight.dtype == torch.float64


@pytest.mark.parametrize("name", ["v1/diem", "v2/diem", "v2/bundle"])
def test_cls_takes_a_stock_models_weights_or_is_refused(name):
    path = DATA / f"{name}.safetensors"
    own, stock = (omod.load(path, cls=kind) for kind in (NoBeta, None))
    own, stock = (getattr(x, "models", [x])[0] for x in (own, stock))
    if isinstance(stock, omod.DIEM):
        assert isinstance(own, NoBeta) and own.envelope == stock.envelope
        assert relative(own.table()["eta"], stock.table()["eta"]) == 0
    for kind in (Net, "NoBeta", own):
        with pytest.raises((ValueError, TypeError), match="cls"):
            omod.load(path, cls=kind)


def test_a_size_in_a_files_header_is_checked(tmp_path):
    description, weights = models.read("channel_prior")
    description["structure"]["width"] = 10**6
    models.save(models.Stored(description, weights), tmp_path / "wide.safetensors")
    with pytest.raises(MemoryError, match="needs about"):
        omod.load(tmp_path / "wide.safetensors")
