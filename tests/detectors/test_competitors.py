"""nML, GAMP, OBMNet and DeepHOTML: each is its method, on any link that it accepts."""

import itertools
import json

import dense_competitors as dense
import numpy as np
import pytest
import safetensors.torch
import torch
from helpers import DATA, errors, evaluate, relative, run, seeded, train

import omod_torch as omod
from omod_torch.detectors import gamp
from omod_torch.runtime.replay import Replay

pytestmark = pytest.mark.usefixtures("quiet")
NAMES = ["nml", "gamp", "obmnet", "deep_hotml"]
GUARDED = {"data_tones": torch.tensor([False, True, True, False, True])}
ONE_BIT = [
    (12, 3, 1, 4, {}),
    (20, 3, 1, 16, {}),
    (16, 2, 2, 64, {}),
    (10, 2, 5, 16, GUARDED),
    (12, 3, 1, "8psk", {}),
    (6, 3, 3, "bpsk", {}),
]
MORE_BITS = [(8, 3, 1, 16, {"adc_bits": 2}), (6, 1, 5, "16psk", {"adc_bits": 3} | GUARDED)]
BINARY = [ONE_BIT[0], ONE_BIT[-1], (10, 2, 5, 4, GUARDED)]


def system(antennas, users, tones, qam=4, **options):
    channel = omod.Rayleigh(min(tones, 4), gain=3.0)
    key = "modulation" if isinstance(qam, str) else "qam"
    return omod.System(antennas, users, tones, channel=channel, **{key: qam}, **options)


def build(name, antennas, users, qam=4, **options):
    """A network's weights are moved at random from where they start."""
    if name in ("nml", "gamp"):
        return omod.detector(name, qam, **options)
    options = {"qam": qam, "layers": 5} | options
    model = (
        omod.OBMNet(**options) if name == "obmnet" else omod.DeepHOTML(antennas, users, **options)
    )
    for weight in model.requires_grad_(False).parameters():
        weight += torch.randn(weight.shape, generator=seeded()) * (0.1 if weight.ndim == 1 else 2)
    return model.eval()


def against_dense(name, link, **options):
    """The detector; and for each frame the dense one and the result, in complex128.

    Every two frames share a channel.
    """
    *size, qam, common = link
    detector = build(name, *size[:2], qam, **common, **options).double()
    frames = system(*size, qam, **common).sample(3, (3, 15), seeded(1), symbols_per_channel=2)
    q, h, noise_var = frames.q.cdouble(), frames.h.cdouble(), frames.noise_var.double()
    step = {"adc_step": frames.adc_step.double()} if "adc_bits" in common else {}
    result, alphabet = detector(q, h, noise_var, **step), detector.constellation
    labels = torch.tensor(list(itertools.product((0, 1), repeat=alphabet.bits_per_symbol)))
    points = alphabet.from_bits(labels, torch.complex128).numpy()
    tones = common.get("data_tones", torch.ones(size[2], dtype=bool)).numpy()
    found = []
    for c, t in itertools.product(range(3), range(2)):
        given = q[c, t].numpy(), h[c, 0].numpy(), float(noise_var[c]), float(frames.adc_step[c])
        f = dense.frame(*given, detector.adc_bits, points, tones)
        found.append((f, result.map(lambda x, at=(c, t): x[at].numpy())))
    return detector, found


def agrees(f, found, expected):
    return np.allclose(dense.real(found), expected * f.sent.repeat(2), atol=1e-6)


@pytest.mark.parametrize("link", ONE_BIT + MORE_BITS, ids=str)
def test_nml_is_its_transcription(link):
    accelerated = link[3] not in (4, 64)
    options = {"tol": 1e-3, "max_iterations": 40, "reach": 2.0, "candidates": 5}
    for f, found in against_dense("nml", link, accelerated=accelerated, **options)[1]:
        tones = np.moveaxis((f.H.T @ f.H).reshape(*(f.size[1:] + (2,)) * 2).diagonal(0, 1, 4), 4, 0)
        powers = np.linalg.matrix_power(tones.reshape(f.size[2], 2 * f.size[1], -1), 16)
        bound = (np.trace(powers, axis1=1, axis2=2).max() / 2) ** (1 / 16)
        x, iterations = dense.nml(f, f.sigma / bound, 1e-3, 40, accelerated)
        assert agrees(f, found.estimate, x) and found.iterations == iterations
        assert agrees(f, found.symbols, dense.nml_second_stage(f, x, 2.0, 5))


@pytest.mark.parametrize("damping", [0.0, 0.75])
@pytest.mark.parametrize("link", ONE_BIT + MORE_BITS, ids=str)
def test_gamp_is_its_transcription(link, damping):
    detector, frames = against_dense("gamp", link, damping=damping, tol=0, max_iterations=4)
    labels = np.array(
        list(itertools.product((0, 1), repeat=detector.constellation.bits_per_symbol))
    )
    for f, found in frames:
        x, posterior = dense.gamp(f, 4, damping)
        ones = torch.tensor(found.llr).sigmoid().flatten(0, 1).numpy()
        assert agrees(f, found.estimate, x)
        assert np.allclose(ones[f.sent], (posterior @ labels)[f.sent], atol=1e-6)


@pytest.mark.parametrize("link", ONE_BIT, ids=str)
def test_obmnet_is_its_transcription(link):
    model, frames = against_dense("obmnet", link, candidates=6)
    for f, found in frames:
        x = dense.obmnet(f, model.table()["alpha"].numpy() / f.size[0])
        assert agrees(f, found.estimate, x)
        if model.constellation.qam:
            assert agrees(f, found.symbols, dense.obmnet_second_stage(f, x, 0.5, 6))


@pytest.mark.parametrize("link", BINARY, ids=str)
def test_deep_hotml_is_its_transcription_from_the_exported_table(link, tmp_path):
    model, frames = against_dense("deep_hotml", link)
    omod.export(model, tmp_path / "table.json")
    table = json.loads((tmp_path / "table.json").read_text())
    for f, found in frames:
        assert agrees(f, found.estimate, dense.deep_hotml(f, table))


@pytest.mark.parametrize(
    ("name", "qam", "link"),
    [
        ("nml", 16, {"adc_bits": 2}),
        ("gamp", 16, {"data_tones": omod.centre_tones(12, 16)}),
        ("obmnet", "8psk", {}),
        ("deep_hotml", 4, {}),
    ],
)
def test_the_fused_path_is_recorded_and_agrees_with_the_portable_one(name, qam, link):
    frames = system(26, 5, 16, qam, **link).sample(2, 8.0, seeded(), symbols_per_channel=2)
    options = link | ({"tol": 0, "max_iterations": 9} if name in ("nml", "gamp") else {})
    fused, portable = (build(name, 26, 5, qam, backend=x, **options) for x in ("fused", "portable"))
    found, expected = run(fused, frames), run(portable, frames)
    assert relative(found.estimate, expected.estimate) < 2e-3 and errors(found, expected) <= 1
    assert [entry.tape is not None for entry in Replay.of(fused).entries.values()] == [True]
    trace = run(fused, frames, trace=True).trace
    assert trace.objective.shape[-1] == found.iterations.max()


@pytest.mark.parametrize("name", ["obmnet", "deep_hotml"])
def test_both_back_ends_give_the_same_gradient(name):
    frames, found = system(26, 5, 16).sample(2, 8.0, seeded()), []
    for backend in ("fused", "portable"):
        model = build(name, 26, 5, backend=backend).train().requires_grad_()
        loss = (run(model, frames).estimate - frames.symbols).abs().square().sum()
        found.append(torch.autograd.grad(loss, list(model.parameters())))
    assert all(relative(a, b) < 1e-2 for a, b in zip(*found, strict=True))


@pytest.mark.parametrize("name", NAMES)
def test_a_frame_depends_not_on_its_batch_the_back_end_or_the_scale_of_h(name):
    frames, detector = system(16, 3, 1).sample(5, (0, 25), seeded()), build(name, 16, 3)
    whole = run(detector, frames)
    portable = build(name, 16, 3, backend="portable")
    alone = portable(frames.q[3], frames.h[3] * 1e-3, frames.noise_var[3] * 1e-6)
    assert relative(alone.estimate, whole.estimate[3]) < 1e-2
    assert torch.equal(alone.bits, whole.bits[3])


@pytest.mark.parametrize("name", NAMES)
def test_no_noise_no_channel_and_a_silent_user_give_finite_results(name):
    frames, detector = system(16, 3, 1).sample(3, 60.0, seeded()), build(name, 16, 3)
    frames.h[0], frames.h[1, :, 0] = 0, 0
    result = detector(frames.q, frames.h, 0.0)
    assert result.estimate.isfinite().all() and torch.equal(result.bits[2], frames.bits[2])


@pytest.mark.parametrize("qam", [16, "8psk"])
@pytest.mark.parametrize("name", ["nml", "obmnet"])
def test_the_second_stage_mends_errors_where_the_link_allows_it(name, qam):
    options = {"layers": 15} if name == "obmnet" else {"max_iterations": 60}
    auto, off, on = (
        build(name, 32, 3, qam, second_stage=x, **options) for x in (None, False, True)
    )
    frames = system(32, 3, 1, qam).sample(300, 12.0, seeded())
    assert errors(run(auto, frames), frames) < 0.8 * errors(run(off, frames), frames)
    wide = system(32, 3, 22, qam).sample(1, 5.0, seeded())
    assert torch.equal(run(auto, wide).bits, run(off, wide).bits)
    with pytest.raises(ValueError, match="at most 64 symbols.*N W = 66"):
        run(on, wide)


def test_gamp_takes_a_prior_and_its_llrs_are_honest():
    frames, detector = system(24, 4, 32, 16).sample(6, 8.0, seeded()), omod.detector("gamp", 16)
    plain = run(detector, frames)
    assert 0.8 < (-plain.llr.abs()).sigmoid().sum() / errors(plain, frames) < 1.25
    prior = 2 * (2.0 * frames.bits - 1) + 2 * torch.randn(frames.bits.shape, generator=seeded(1))
    helped = run(detector, frames, prior_llr=prior)
    assert ((helped.llr > 0) != frames.bits).sum() < 0.9 * errors(plain, frames)
    assert torch.equal(helped.bits.bool(), helped.llr + prior > 0)


def test_nml_converges_at_high_snr_only_with_momentum():
    frames = system(64, 6, 16, 16).sample(6, 30.0, seeded())
    fast, slow = (
        omod.detector("nml", 16, accelerated=x, backend="portable") for x in (True, False)
    )
    assert errors(run(fast, frames), frames) < 0.7 * errors(run(slow, frames), frames)


@pytest.mark.parametrize("size", [(18, 4), (64, 16)])
def test_deep_hotml_starts_near_gamp(size):
    frames = system(*size, 1).sample(40_000 // size[0], 0.0, seeded())  # 5 dB with its gain
    found, best = (run(x, frames) for x in (omod.DeepHOTML(*size).eval(), build("gamp", *size)))
    assert errors(found, frames) < 1.25 * errors(best, frames)


@pytest.mark.parametrize(("size", "snr_db", "share"), [((64, 4), 25.0, 0), ((64, 2), 15.0, 1)])
def test_gamp_damps_tau_p_a_little(size, snr_db, share, monkeypatch):
    frames, detector = system(*size, 1, 16).sample(400, snr_db, seeded()), omod.detector("gamp", 16)
    ours = errors(run(detector, frames), frames)
    monkeypatch.setattr(gamp, "_SHARE_OF_TAU_P", share)
    assert ours < 0.8 * errors(run(omod.detector("gamp", 16), frames), frames)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: omod.OBMNet(16, adc_bits=2), "one-bit ADCs"),
        (lambda: omod.OBMNet(16, hold_snr_db=20), "no σ"),
        (lambda: omod.OBMNet(16, second_stage="false"), "second_stage"),
        (lambda: omod.DeepHOTML(18, 4, qam=16), "QPSK or BPSK"),
        (lambda: omod.DeepHOTML(18, 4, modulation="8psk"), "QPSK or BPSK"),
        (lambda: omod.DeepHOTML(18, 4, adc_bits=2), "adc_bits=2"),
        (
            lambda: run(omod.DeepHOTML(18, 4), system(18, 3, 1).sample(1, 5.0, seeded())),
            "h has .18, 3",
        ),
        (lambda: omod.detector("gamp", 16, damping=1), "below 1"),
        (lambda: omod.detector("nml", 16, reach=0.5), "reach"),
        (lambda: omod.detector("obmnet", 16), "train an omod.OBMNet"),
    ],
)
def test_what_they_cannot_do_is_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_deep_hotml_ties_and_fixes_the_comparators_weights_too():
    model = build("deep_hotml", 8, 2, tied=True, fixed={"b": 0})
    table = model.exported()
    assert table["w"].shape == (5, 8, 2) and (table["w"] == table["w"][0]).all()
    assert (
        not table["b"].any()
        and run(model, system(8, 2, 1).sample(2, 5.0, seeded())).bits.shape[0] == 2
    )


@pytest.mark.parametrize("name", ["obmnet", "deep_hotml"])
def test_the_commands_train_and_evaluate_them(name, tmp_path):
    link = ["system.qam=4", "system.subcarriers=1", "channel=rayleigh", "channel.taps=1"]
    path = train(tmp_path / "model", f"model={name}", *link, "trainer.check_frames=0")
    assert type(model := omod.load(path)).name == name
    assert model.provenance["config"]["trainer"]["loss"] == "mse"
    listed = f"detectors=[nml,gamp,{name}]", "detector.nml.second_stage=false"
    rows = evaluate(
        tmp_path / "out", *link, *listed, f"checkpoint={path}", "snr_db=[5]", "max_frames=100"
    )
    assert len(rows) == 3 and all(row["ber"] < 0.02 for row in rows.values())


@pytest.mark.parametrize("name", ["obmnet", "deep_hotml"])
def test_stored_models_keep_their_answers(name):
    held = safetensors.torch.load_file(DATA / "v3" / "competitors_answers.safetensors")
    q, h, expected = (torch.view_as_complex(held[key]) for key in ("q", "h", name))
    model = omod.load(DATA / "v3" / f"{name}.safetensors", backend="portable")
    assert relative(model(q, h, held["noise_var"]).estimate, expected) < 1e-3


def test_an_exported_obmnet_keeps_its_second_stage(tmp_path):
    model, frames = build("obmnet", 8, 2, layers=1, candidates=3), system(8, 2, 1)
    frames = frames.sample(60, 3.0, seeded())
    omod.export(model, tmp_path / "model.pt2", size=(8, 2, 1))
    found = run(torch.export.load(tmp_path / "model.pt2").module(), frames)
    assert torch.equal(found["bits"], run(model, frames).bits)
    assert not torch.equal(found["bits"], model.constellation.to_bits(found["estimate"]))
