"""Failing jobs, signals, full disks and odd environments lose nothing."""

import pytest
from helpers import SHORT, SMALL, python, train

import omod_torch as omod

pytestmark = pytest.mark.usefixtures("quiet")
ODD = {"MPLBACKEND": "module://absent", "LC_ALL": "C", "PYTHONIOENCODING": "ascii", "COLUMNS": "0"}
WITH_A_QUOTA = """
import resource, runpy, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (6000, 6000))
runpy.run_path("train.py", run_name="__main__")
"""
WITHOUT_EXECUTABLE_MEMORY = """
import llvmlite.binding as llvm, torch
def denied(*_):
    raise OSError("denied")
llvm.check_jit_execution = llvm.create_mcjit_compiler = denied
import omod_torch as omod
f = omod.System(32, 2, 32, 4).sample(2, 9.0, torch.Generator(), pilots=2, symbols_per_channel=2)
omod.estimate_channel(f.pilot_q, f.pilots, 1.0, taps=16, gain=16.0)
print(omod.detector("ep", 4)(f.q, f.h, f.noise_var).bits.equal(f.bits))
"""


def test_a_failing_job_ends_only_itself_whatever_the_environment(tmp_path):
    options = ["detectors=[zf]", "max_frames=2", "system.qam=4,5,16", f"output_dir={tmp_path}"]
    said = python("evaluate.py", "-m", *SMALL, *options, status=1, **ODD)
    assert "1 job(s) failed" in said and "system.qam=5" in said and "Traceback" not in said
    assert [(tmp_path / job / "ber.png").exists() for job in "012"] == [True, False, True]


def test_a_full_disk_gives_a_message_and_the_run_resumes(tmp_path):
    options = [*SHORT, "trainer.pictures=true", f"output_dir={tmp_path}"]
    said = python("-c", WITH_A_QUOTA, *options, status=1)
    assert "Free some space" in said and "Traceback" not in said
    assert omod.load(train(tmp_path)).layers == 3


def test_without_executable_memory_the_portable_path_serves():
    said = python("-W", "always", "-c", WITHOUT_EXECUTABLE_MEMORY)
    assert said.count("denies executable memory") == 1 and said.split()[-1] == "True"
