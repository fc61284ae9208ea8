"""The GPU's kernels on a machine with none: interpreted, and built for two generations of card."""

import sys

import pytest
import torch
from helpers import ROOT, draw, make, python, run, seeded

import omod_torch as omod
from omod_torch.guards.environment import draws_on
from omod_torch.simulation import scenario
from omod_torch.simulation.scenario import Scenario

with_triton = pytest.mark.skipif(sys.platform != "linux", reason="Triton is made for Linux")


@with_triton
@pytest.mark.parametrize("case", ["fused_pass", "library_fft", "one_tone", "first_use"])
def test_interpreted(case):
    path = f"{ROOT}:{ROOT / 'tests'}"
    python(ROOT / "tests/gpu/interpreted.py", case, TRITON_INTERPRET="1", PYTHONPATH=path)


@with_triton
@pytest.mark.parametrize(("architecture", "size"), [(90, (128, 10, 256)), (80, (16, 2, 16))])
def test_built(architecture, size):
    from benchmarks import launches

    tape = launches.tape_of(make("diem"), draw(1, size=size))
    kernels = {kernel.function: kernel for kernel in tape.kernels}.values()
    chosen = filter(launches.is_pass, kernels) if architecture == 90 else kernels
    assert {launches.usage(kernel, architecture).spilt for kernel in chosen} == {0}


@with_triton
@pytest.mark.parametrize(("name", "most"), [("diem", 50), ("deep_amp", 40), ("ep", 20)])
def test_a_crowded_call_takes_few_launches(name, most):
    from benchmarks import launches

    tape = launches.tape_of(make(name), draw(1, size=(128, 10, 256)))
    assert sum(launches.launches(tape.parts)) < most


def test_the_back_end_is_refused_by_name_where_it_cannot_run():
    with pytest.raises(ValueError, match="backend='triton' cannot run here"):
        run(make("zf", backend="triton"), draw())


def test_a_run_keeps_the_draws_that_it_began_with(monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: "A")
    assert [draws_on(x, "auto", {}) for x in ("cuda", "cpu")] == ["A", None]
    assert draws_on("cuda", "cpu", {}) is draws_on("cuda", "auto", {"device": "cuda"}) is None
    with pytest.raises(ValueError, match="another kind of GPU"):
        draws_on("cuda", "auto", {"draws": "B"})


def test_a_device_that_draws_gives_other_frames_of_the_same_link(monkeypatch):
    monkeypatch.setattr(scenario, "device_memory", lambda device: 2**36)
    system = omod.System(32, 2, 32, 16, thresholds=0.3)
    ours, usual = Scenario(system, draws="A"), Scenario(system)
    a, b, c = (x.draw(64, 5.0, seeded()).frames for x in (ours, ours, usual))
    assert a.q.equal(b.q) and not a.bits.equal(c.bits) and not a.h[0].equal(a.h[1])
    assert float(a.received.var() / c.received.var()) == pytest.approx(1, rel=0.05)
    assert ours.frames_per_draw(10**6) > 100 * usual.frames_per_draw(10**6)


def test_a_training_step_is_held_against_the_memory_of_the_gpu(monkeypatch):
    monkeypatch.setattr("omod_torch.training.checks.device_from", str)
    monkeypatch.setattr("omod_torch.guards.memory.device_memory", lambda device: 2**30)
    model, system = omod.DIEM(16, layers=80), omod.System(128, 10, 64, 16)
    with pytest.raises(MemoryError, match="the cuda device has 1 GiB"):
        omod.train(model, system, accelerator="gpu", batch_size=128)
