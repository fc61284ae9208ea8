"""The fused kernels among threads, worker processes and caches."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import draw, make, python, run

from omod_torch.simd import jit

PROGRAM = """
import os, torch
import llvmlite.binding as llvm
if os.environ.get("ARM"):
    features = llvm.get_host_cpu_features()
    features.update({name: False for name in features if name.startswith("avx512")})
    llvm.get_host_cpu_features = lambda: features
from omod_torch.simd import jit
compiled, compile_ = [], jit._compile
def counting(source):
    compiled.append(source)
    if os.environ.get("ARM"):
        assert jit.LANES == 8
        llvm.initialize_all_targets(); llvm.initialize_all_asmprinters()
        arm = llvm.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine()
        assert "\\tbl\\t" not in arm.emit_assembly(llvm.parse_assembly(source))  # calls no library
    return compile_(source)
jit._compile = counting
import omod_torch as omod
f = omod.System(21, 3, 36, 64).sample(2, 5.0, torch.Generator().manual_seed(0))
a, b = (omod.detector("ep", 64, backend=k)(f.q, f.h, f.noise_var) for k in ("fused", "portable"))
assert torch.allclose(a.llr, b.llr, rtol=1e-2, atol=1e-2)
print(len(compiled))
"""


def test_a_second_process_compiles_nothing_and_a_damaged_cache_heals(tmp_path):
    cache = {"OMOD_CACHE_DIR": str(tmp_path)}
    assert int(python("-c", PROGRAM, **cache)) > 1
    assert int(python("-c", PROGRAM, **cache)) == 0
    victim = next(tmp_path.iterdir())
    victim.write_bytes(victim.read_bytes()[:100])
    assert int(python("-c", PROGRAM, **cache)) == 1


def test_narrow_vectors_compile_for_arm_and_need_no_writable_cache(tmp_path):
    (tmp_path / "file").touch()
    assert int(python("-c", PROGRAM, ARM="1", OMOD_CACHE_DIR=str(tmp_path / "file" / "cache"))) > 1


@pytest.mark.usefixtures("quiet")
def test_results_do_not_depend_on_threads():
    frames, model, usual = draw(3, size=(130, 10, 32)), make("deep_amp"), torch.get_num_threads()
    try:
        results = []
        for threads in (1, 2, 5):
            torch.set_num_threads(threads)
            results.append(run(model, frames).llr)
        with ThreadPoolExecutor(4) as pool:
            results += pool.map(lambda _: run(model, frames).llr, range(16))
    finally:
        torch.set_num_threads(usual)
    assert all(torch.equal(result, results[0]) for result in results)


def test_kernels_follow_the_number_of_threads():
    @jit.kernel
    def mark(code):
        out = code.pointer()
        with code.loop(code.begin, code.end) as task:
            out[task] = code.begin.cast("sitofp", out.element)

    usual, owners = torch.get_num_threads(), torch.zeros(12)
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            mark()(12, owners)
            assert len(owners.unique()) == threads
    finally:
        torch.set_num_threads(usual)


def detect_seed(seed):
    return run(make("ep"), draw(seed=int(seed[0]))).llr


@pytest.mark.filterwarnings("ignore:.*(fork|worker)")
def test_kernels_run_in_dataloader_workers():
    expected = [detect_seed([seed]) for seed in range(4)]
    loader = torch.utils.data.DataLoader(
        range(4), num_workers=2, collate_fn=detect_seed, timeout=120
    )
    assert all(torch.equal(a, b) for a, b in zip(loader, expected, strict=True))


@pytest.mark.parametrize("failing", ["open", "replace"])
def test_a_failed_write_to_the_cache_leaves_no_file(failing, tmp_path, monkeypatch):
    def full(handle, *_):
        if failing == "open":
            os.close(handle)
        raise OSError("No space left on device")

    monkeypatch.setenv("OMOD_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(jit if failing == "open" else os, failing, full, raising=False)
    jit.kernel(lambda code: None)()(1)
    assert not list(tmp_path.iterdir())


FIRST_CALLS = """
import sys, threading, torch, omod_torch as omod
from concurrent.futures import ThreadPoolExecutor
f = omod.System(32, 2, 32, 16).sample(2, 5.0, torch.Generator().manual_seed(0))
detector, gate = omod.detector("ep", 16), threading.Barrier(4)
sys.setswitchinterval(1e-4)
def work(k):
    own = omod.detector("ep", 16) if k % 2 else detector
    own.replay = k != 3
    gate.wait()
    return [own(f.q, f.h, f.noise_var).bits for _ in range(3)][-1]
with ThreadPoolExecutor(4) as pool:
    first, *rest = pool.map(work, range(4))
assert all(torch.equal(first, bits) for bits in rest)
"""


def test_threads_make_their_first_calls_at_once():
    python("-c", FIRST_CALLS)
