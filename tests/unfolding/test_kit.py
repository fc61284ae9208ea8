"""A network of one's own gets all that the built-in ones have."""

import ast
import copy
import json
import pickle
from typing import NamedTuple

import numpy as np
import pytest
import torch
from helpers import ROOT, SMALL, compose, draw, errors, evaluate, make, relative, run
from torch import nn

import omod_torch as omod
from examples.own_network import OwnNetwork
from omod_torch import unfolding
from omod_torch.cli import detect, export
from omod_torch.cli.train import train

pytestmark = pytest.mark.usefixtures("quiet")
SYSTEM = omod.System(32, 2, 32, 16)
QUICK = {"max_steps": 6, "validation_frames": 2, "progress": False, "pictures": False}
OWN = "examples.own_network.OwnNetwork"


class State(NamedTuple):
    s: torch.Tensor
    variance: torch.Tensor


def _blend(xp, x, s, weight):
    return s + weight * (x - s), xp.total(x * x)


class Everything(unfolding.Network):
    """Calls each method of the prepared problem."""

    def __init__(self, qam, layers=2, mixer=None, **options):
        super().__init__(qam, layers=layers, **options)
        self.per_layer("weight", 0.7, "fraction")
        self.per_layer("gamma", 3.0, "positive")
        self.mixer = mixer or nn.Identity()

    def start(self, problem):
        return State(problem.zeros(), problem.variance)

    def layer(self, problem, state, weights):
        x = problem.m_step(problem.e_step(state.s))
        x = x + 0.5 * problem.solve(problem.gram(x) * 0.1 + problem.score(x, 1e-6), weights.gamma)
        x = problem.prox(x, unfolding.BoxPrior(3.0), 1.0) + 0.1 * problem.soft_slice(
            x, weights.gamma
        )
        x, _ = problem.map(_blend, x, state.s, weights.weight)
        x = torch.view_as_complex(self.mixer(torch.view_as_real(x)))
        return State(*problem.denoise(x, state.variance + 0.3))


@pytest.fixture(scope="module")
def trained():
    return omod.train(OwnNetwork(16, layers=3), SYSTEM, snr_range=(0, 10), **QUICK)


def test_the_example_is_short_and_uses_public_names_only():
    text = (ROOT / "examples/own_network.py").read_text()
    lines = [
        line for line in text.splitlines()[ast.parse(text).body[0].end_lineno :] if line.strip()
    ]
    imports = [
        n for n in ast.walk(ast.parse(text)) if isinstance(n, ast.ImportFrom) and "omod" in n.module
    ]
    assert len(lines) <= 25 and [n.module for n in imports] == ["omod_torch.unfolding"]
    assert {alias.name for alias in imports[0].names} <= set(unfolding.__all__)


def test_the_example_beats_box_aiem():
    torch.manual_seed(0)
    system = omod.System(128, 10, 256, 16)
    options = {"max_steps": 600, "validate_every": 600, "validation_frames": 8, "progress": False}
    model = omod.train(OwnNetwork(16, layers=10), system, snr_range=(0, 10), **options)
    own, box = omod.evaluate(
        [model, "box_aiem"], system, snr_db=5, max_frames=48, progress=False
    ).rows
    assert own["bit_errors"] < 0.6 * box["bit_errors"] and own["gmi"] > 0.99
    (top,) = omod.evaluate(model, system, snr_db=10, max_frames=48, progress=False).rows
    assert top["lost_frames"] == 0


@pytest.mark.parametrize("kind", [OwnNetwork, Everything])
@pytest.mark.parametrize("link", [{}, {"adc_bits": 3, "data_tones": omod.centre_tones(24, 32)}])
def test_back_ends_agree_in_results_and_gradients(kind, link):
    frames, found = draw(2, 0.0, sample={"symbols_per_channel": 2}, **link), []
    for backend in ("fused", "portable"):
        torch.manual_seed(0)
        model = kind(16, layers=3, backend=backend, **link)
        result = run(model, frames, trace=True)
        (result.estimate - frames.symbols).abs().square().mean().backward()
        found.append((result.llr, torch.cat([p.grad.flatten() for p in model.parameters()])))
    assert all(relative(a, b) < 2e-3 for a, b in zip(*found, strict=True))
    assert result.trace.iterates.shape == (2, 2, 3, 2, 32) and result.suspect.shape == (2, 2)
    assert not link or not result.llr[..., ~link["data_tones"], :].any()


def test_the_score_is_the_gradient_of_the_likelihood():
    class Probe(unfolding.Network):
        replay = False

        def layer(self, problem, s, weights):
            self.found = problem.score(frames.symbols) * problem.op.unit[..., 0]
            return s

    frames = draw(2, 0.0, data_tones=torch.arange(32) > 0)
    run(probe := Probe(16, layers=1), frames)
    expected = omod.score(frames.symbols, frames.q, frames.h, (frames.noise_var / 2).sqrt())
    assert relative(probe.found, expected) < 1e-3


def test_checks_and_the_envelope_warning(trained):
    frames = draw()
    with pytest.raises(ValueError, match="h holds NaN"):
        trained(frames.q, frames.h * torch.nan, 1.0)
    with pytest.warns(omod.OutsideTrainingWarning, match="OwnNetwork .* load"):
        run(copy.deepcopy(trained), draw(size=(32, 8, 32)))

    class Wrong(unfolding.Network):
        def layer(self, problem, s, weights):
            return s.real

    with pytest.raises(TypeError, match="must return the complex estimate"):
        run(Wrong(16, layers=1), frames)


def test_files_bundles_and_the_detect_command(trained, tmp_path):
    frames, path = draw(), tmp_path / "own.safetensors"
    omod.save(trained, path)
    with torch.no_grad():
        expected = run(trained, frames)
        assert torch.equal(run(pickle.loads(pickle.dumps(trained)), frames).llr, expected.llr)
    assert torch.equal(run(omod.load(path, cls=OwnNetwork), frames).llr, expected.llr)
    with pytest.raises(ValueError, match="cls=OwnNetwork"):
        omod.load(path)
    with pytest.raises(FileExistsError):
        omod.save(trained, path)

    low = omod.train(OwnNetwork(16, layers=2), SYSTEM, snr_range=(-20, -5), **QUICK)
    omod.save_bundle([path, low], tmp_path / "both.safetensors", cls=OwnNetwork)
    assert torch.equal(
        run(omod.load(tmp_path / "both.safetensors", cls=OwnNetwork), frames).llr, expected.llr
    )

    np.savez(
        tmp_path / "in.npz",
        q=frames.q.numpy(),
        h=frames.h.numpy(),
        noise_var=frames.noise_var.numpy(),
    )
    detect.main(
        [
            str(tmp_path / "in.npz"),
            "--qam",
            "16",
            "--detector",
            str(path),
            "--class",
            OWN,
            "--output",
            str(tmp_path / "out.npz"),
        ]
    )
    assert np.array_equal(np.load(tmp_path / "out.npz")["bits"], expected.bits)
    export.main([str(path), str(tmp_path / "table.json"), "--class", OWN])
    assert (
        json.loads((tmp_path / "table.json").read_text())["step"]
        == trained.table()["step"].tolist()
    )


@pytest.mark.filterwarnings("ignore")
def test_onnx(tmp_path):
    import onnxruntime

    model, frames = Everything(16, layers=1).eval(), draw(2, 0.0, (26, 2, 16))
    omod.export(model, tmp_path / "own.onnx", size=(26, 2, 16))
    inputs = {
        "q": torch.view_as_real(frames.q),
        "h": torch.view_as_real(frames.h),
        "noise_var": frames.noise_var,
    }
    (llr,) = onnxruntime.InferenceSession(tmp_path / "own.onnx").run(
        ["llr"], {k: v.numpy() for k, v in inputs.items()}
    )
    assert relative(torch.tensor(llr), run(model, frames).llr) < 1e-3


def test_a_module_as_an_argument_is_named_by_the_user_never_by_the_file(tmp_path):
    nested = ["_target_=torch.nn.Linear", "in_features=2", "out_features=2"]
    model = [
        "model=custom",
        "model._target_=test_kit.Everything",
        *(f"+model.mixer.{x}" for x in nested),
    ]
    path = train(
        compose(
            "train",
            *SMALL,
            *model,
            "trainer.max_steps=2",
            "trainer.validation_frames=2",
            "trainer.pictures=false",
            f"output_dir={tmp_path}/run",
        )
    )
    with pytest.raises(ValueError, match="never names code"):
        omod.load(path, cls=Everything)
    assert omod.load(path, cls=Everything, mixer=nn.Linear(2, 2)).layers == 2
    own = [
        "detectors=[mine]",
        "+detector.mine._target_=test_kit.Everything",
        *(f"+detector.mine.mixer.{x}" for x in nested),
    ]
    assert (
        evaluate(tmp_path / "out", *own, f"checkpoint={path}", "snr_db=[5]", "max_frames=2")[
            "mine", 5
        ]["frames"]
        == 2
    )


@pytest.mark.parametrize("modulation", ["bpsk", "8psk", "16psk"])
class TestPsk:
    def test_neighbours_differ_in_one_bit(self, modulation):
        psk = omod.System(4, 1, 16, modulation=modulation).constellation
        points = torch.exp(2j * torch.pi * torch.arange(psk.order) / psk.order)
        bits = psk.to_bits(points)
        assert ((bits != bits.roll(1, 0)).sum(1) == 1).all() and relative(
            psk.from_bits(bits), points
        ) < 1e-6

    def test_llrs_are_those_of_the_points(self, modulation):
        frames = draw(2, -10.0, qam=None, modulation=modulation)
        psk = omod.System(4, 1, 16, modulation=modulation).constellation
        seen, prior = (
            frames.symbols * 0.7 + 0.2j,
            torch.linspace(-2, 2, frames.bits.numel()).view(frames.bits.shape),
        )

        class Fixed(unfolding.Network):
            replay = False

            def layer(self, problem, s, weights):
                return seen

            def readout(self, problem, s):
                return unfolding.Readout(s, unfolding.Gaussian(s, 0.3))

        points = torch.exp(2j * torch.pi * torch.arange(psk.order) / psk.order)
        labels = psk.to_bits(points).float()
        odds = (-(seen[..., None] - points).abs().square() / 0.6 + prior @ labels.T).exp()
        expected = (odds @ labels / (odds @ (1 - labels))).log() - prior
        assert torch.allclose(
            run(Fixed(modulation, layers=1), frames, prior_llr=prior).llr, expected, atol=1e-3
        )

    @pytest.mark.parametrize(
        "name",
        ["zf", "bussgang", "gmap_aem", "box_pg", "box_em", "box_aiem", "1box", "ep", "deep_amp"],
    )
    def test_detectors(self, name, modulation):
        frames = draw(
            4,
            {"bpsk": -15.0, "8psk": -3.0, "16psk": 12.0}[modulation],
            qam=None,
            modulation=modulation,
        )
        build = (
            (lambda **o: omod.DeepAMP(**o).eval())
            if name == "deep_amp"
            else lambda **o: omod.detector(name, **o)
        )
        fused, portable = (
            run(build(modulation=modulation, backend=b), frames) for b in ("fused", "portable")
        )
        assert (
            errors(fused, frames) < 0.055 * frames.bits.numel()
            and relative(fused.estimate, portable.estimate) < 1e-2
        )
        assert (
            relative(omod.Psk(2 ** frames.bits.shape[-1]).from_bits(fused.bits), fused.symbols)
            < 1e-6
        )
        if "box" in name:  # inside the polygon
            order = 2 ** frames.bits.shape[-1]
            normals = torch.exp(1j * torch.pi * (2 * torch.arange(order) + 1) / order)
            assert (fused.estimate[..., None] * normals.conj()).real.max() < np.cos(
                np.pi / order
            ) + 1e-5


def test_ep_is_below_the_published_8psk_curve_of_1box(tmp_path):
    rows = evaluate(
        tmp_path, "+study=1box_8psk", "detectors=[ep]", "max_frames=100", size=["progress=false"]
    )
    published = {-5: 0.111, 0: 0.0359, 5: 5.27e-3, 10: 4.4e-4, 15: 4.3e-4}
    assert all(rows["ep", snr]["ber"] <= ber for snr, ber in published.items())


@pytest.mark.parametrize("name", ["bussgang", "ep", "deep_amp", "diem"])
def test_priors_help_and_llrs_stay_extrinsic(name):
    frames, detector = draw(20, -8.0, (32, 3, 32)), make(name)
    plain = run(detector, frames)
    assert (
        relative(run(detector, frames, prior_llr=torch.zeros_like(plain.llr)).llr, plain.llr) < 1e-4
    )
    noise = torch.randn(frames.bits.shape, generator=torch.Generator().manual_seed(1))
    prior = 2.0 * (2 * frames.bits - 1) + 2 * noise
    helped = run(detector, frames, prior_llr=prior)
    assert torch.equal(helped.llr + prior > 0, helped.bits > 0) and errors(
        helped, frames
    ) < 0.7 * errors(plain, frames)
    own = helped.llr * (2 * frames.bits - 1), noise * (2 * frames.bits - 1)
    assert torch.stack(own).flatten(1).corrcoef()[0, 1].abs() < 0.05
    with pytest.raises(ValueError, match="shape of llr"):
        run(detector, frames, prior_llr=prior[..., :2])
