"""Every feature on a GPU, beside the CPU on the same frames. OMOD_TEST_DEVICE=cpu tries these."""

import os

import pytest
import torch
from helpers import draw, errors, evaluate, make, seeded, train
from safetensors.torch import load_file

import omod_torch as omod

DEVICE = os.environ.get("OMOD_TEST_DEVICE", "cuda")
pytestmark = [
    pytest.mark.gpu,
    pytest.mark.skipif(DEVICE == "cuda" and not torch.cuda.is_available(), reason="needs a GPU"),
    pytest.mark.usefixtures("quiet"),
    pytest.mark.filterwarnings("error:The Triton back end fails"),
]
PAPER = (128, 10, 256)


def alike(a, b):
    return abs(a - b) <= 5 + 0.05 * max(a, b)


def detect(detector, frames):
    return detector(frames.q, frames.h, frames.noise_var, thresholds=frames.thresholds)


def agrees(detector, frames):
    expected, there = errors(detect(detector, frames), frames), frames.to(DEVICE)
    for _ in range(3):  # launched, captured and replayed
        assert alike(errors(detect(detector.to(DEVICE), there), there), expected)


@pytest.mark.parametrize(
    "name",
    "zf bussgang gmap_em gmap_aem box_pg box_em box_aiem 1box nml gamp ep".split(),  # noqa: SIM905
)
def test_classical_detectors(name):
    agrees(make(name), draw(8, size=(64, 4, 64)))


@pytest.mark.parametrize("count", [1, 70])
@pytest.mark.parametrize(
    "name", ["diem_16qam_128x10", "deep_amp_16qam_128x10", "diem_16qam_128x10_bundle"]
)
def test_shipped_models(name, count):
    agrees(omod.load(name), draw(count, 0.0, PAPER))


@pytest.mark.parametrize("name", ["ep", "exact_map", "nml", "gamp", "obmnet", "deep_ep"])
def test_one_tone(name):
    learned = {"obmnet": omod.OBMNet, "deep_ep": omod.DeepEP}.get(name)
    detector = learned(16).eval() if learned else make(name)
    agrees(detector, draw(512, 15.0, (32, 2, 1), channel=omod.Rayleigh(1)))


@pytest.mark.parametrize(
    ("size", "qam", "snr_db", "link"),
    [
        ((64, 6, 64), 16, 15.0, {"channel": omod.Clustered()}),
        ((64, 2, 32), 64, 30.0, {"channel": omod.Rayleigh(1)}),
        ((64, 2, 64), 256, 25.0, {"channel": omod.Rayleigh(8), "thresholds": 0.5}),
        ((32, 4, 52), 64, 5.0, {"adc_bits": 3}),
        ((64, 4, 64), 16, 5.0, {"impairments": omod.Impairments(stuck=2)}),
        ((256, 64, 64), 4, 5.0, {}),
    ],
)
def test_hard_links(size, qam, snr_db, link):
    detector = omod.detector("ep", qam, adc_bits=link.get("adc_bits", 1))
    agrees(detector, draw(8, snr_db, size, qam, **link))


@pytest.mark.parametrize("name", ["diem", "ep"])
def test_torchs_global_settings_change_nothing(name, monkeypatch):
    frames = draw(8, size=PAPER)
    monkeypatch.setattr(torch.backends.cuda.matmul, "allow_tf32", True)
    with torch.autocast(DEVICE):
        agrees(make(name), frames)
    with torch.device(DEVICE):
        there = omod.System(*PAPER, 16).sample(2, 5.0, torch.Generator(DEVICE).manual_seed(0))
        assert errors(detect(make(name), there), there) < 200
    assert errors(detect(make(name), there), there) < 200  # the model lies on the CPU


def test_a_generator_on_the_cpu_gives_the_same_frames():
    here, there = (draw(8, size=PAPER, sample={"device": x}) for x in ("cpu", DEVICE))
    assert (here.q != there.q.cpu()).sum() < 20


@pytest.mark.skipif(DEVICE != "cuda", reason="needs a GPU")
@pytest.mark.parametrize("name", ["diem", "deep_amp"])
def test_a_call_can_be_part_of_the_users_graph(name):
    frames, model = draw(1, size=PAPER).to(DEVICE), make(name, device=DEVICE, check_inputs=False)
    expected = detect(model, frames).bits
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        found = detect(model, frames).bits
    graph.replay()
    assert found.equal(expected)


def test_compiled_and_exported(tmp_path):
    f = draw(4, size=(128, 10, 64)).to(DEVICE)
    model = omod.load("diem_16qam_128x10_5layers", device=DEVICE, check_inputs=False)
    expected = errors(detect(model, f), f)
    assert alike(errors(detect(torch.compile(model, fullgraph=True), f), f), expected)
    omod.export(model, tmp_path / "m.pt2", size=(128, 10, 64))
    program = torch.export.load(tmp_path / "m.pt2").module().to(DEVICE)
    assert alike(int((program(f.q, f.h, f.noise_var)["bits"] != f.bits).sum()), expected)


def test_the_receiver_on_a_stream():
    link = {"data_tones": omod.centre_tones(52, 64)}
    radio = omod.Impairments(carrier_offset=0.3, user_delay=4, clock_error_ppm=40)
    system = omod.System(32, 2, 64, 16, channel=omod.Rayleigh(6), impairments=radio, **link)
    slot, counts = {"symbols": 14, "cyclic_prefix": 16}, []
    air = system.sample_stream(3, 10.0, seeded(), pause=(0, 500), **slot)
    for device in ("cpu", DEVICE):
        receiver = omod.receiver(16, taps=16, gain=1.0, **link).to(device)
        found = receiver.from_stream(air.q.to(device), air.pilots.to(device), **slot)
        counts.append(int((found.bits.cpu() != air.bits).sum()))
    assert alike(*counts)


def test_regression():
    a, x = torch.randn(200, 10, generator=seeded()), torch.randn(10, generator=seeded(1))
    here, there = (
        omod.quantized_regression((a @ x).sign().to(at), a.to(at), 0.5, omod.GaussianPrior(), "aem")
        for at in ("cpu", DEVICE)
    )
    torch.testing.assert_close(there.estimate.cpu(), here.estimate, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize(
    "words",
    [
        "cost=true",
        "csi=estimated detectors=[zf,ep]",
        "csi=joint symbols_per_channel=12 channel.speed=60 detectors=[ep]",
        "csi=joint symbols_per_channel=12 impairments=radio detectors=[ep]",
        "channel=umi detectors=[ep]",
        "channel=cdl code=ldpc code.rounds=2 detectors=[ep]",
        "impairments=mixed channel=mixed detectors=[ep,box_aiem]",
    ],
)
def test_evaluation(words, tmp_path):
    common = "max_frames=8", "snr_db=[0]", "draws=cpu", *words.split()
    here, there = (
        evaluate(tmp_path / str(k), *common, f"device={x}") for k, x in enumerate(("cpu", DEVICE))
    )
    assert all(alike(here[key]["bit_errors"], there[key]["bit_errors"]) for key in here)


def test_a_gpus_own_draws_give_the_same_rate(tmp_path):
    common = "max_frames=400", "target_errors=null", "snr_db=[0]", "detectors=[zf]"
    a, b = (evaluate(tmp_path / x, *common, f"draws={x}")["zf", 0] for x in ("cpu", "auto"))
    assert a["ber_low"] < b["ber_high"] and b["ber_low"] < a["ber_high"]


@pytest.mark.parametrize(
    "words",
    [
        "model=diem",
        "model=deep_amp channel=mixed impairments=mixed",
        "model=deep_ep",
        "system.thresholds=0.5 trainer.learn_thresholds=true",
        "csi=estimated trainer.workers=2 draws=cpu",
    ],
)
def test_a_seed_trains_one_model(words, tmp_path):
    a, b = (
        load_file(train(tmp_path / run, f"trainer.accelerator={DEVICE}", *words.split()))
        for run in "ab"
    )
    assert all(a[key].equal(b[key]) for key in a)


def test_a_trained_model_returns_to_its_device():
    short = {"max_steps": 4, "validation_frames": 4, "check_frames": 8, "progress": False}
    model = omod.train(omod.DIEM(16, layers=3).to(DEVICE), omod.System(32, 2, 64, 16), **short)
    assert next(model.parameters()).device.type == DEVICE
