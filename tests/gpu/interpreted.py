"""The Triton back end beside the portable path: TRITON_INTERPRET=1 python interpreted.py CASE

Triton decides at its import whether it interprets, so each case has a process of its own.
"""

import sys
import warnings

import torch
from helpers import draw, relative, run

import omod_torch as omod
from omod_torch.ops.gpu import trust


def agree(make, frames, **options):
    ours, plain = (make(backend) for backend in ("triton", "portable"))
    ours.load_state_dict(plain.state_dict())
    results = [run(model, frames, **options) for model in (ours, plain)]
    assert relative(*[result.estimate for result in results]) < 2e-3
    assert all(entry.tape for entry in ours._replay.entries.values())
    if results[0].estimate.requires_grad:
        gradients = [
            torch.autograd.grad(
                x.estimate.abs().sum(), list(m.parameters()), materialize_grads=True
            )
            for x, m in zip(results, (ours, plain), strict=True)
        ]
        assert relative(*[torch.cat([x.flatten() for x in each]) for each in gradients]) < 1e-2


def fused_pass():
    link = {"data_tones": omod.centre_tones(12, 16), "channel": omod.Rayleigh(3)}
    frames = draw(1, size=(19, 2, 16), sample={"symbols_per_channel": 2}, thresholds=0.5, **link)
    options = {"layers": 2, "data_tones": link["data_tones"]}
    agree(lambda x: omod.DIEM(16, backend=x, **options), frames, thresholds=frames.thresholds)


def library_fft():
    frames = draw(2, size=(10, 2, 20), adc_bits=3, channel=omod.Rayleigh(3))
    agree(lambda x: omod.detector("ep", 16, adc_bits=3, max_iterations=3, backend=x), frames)


def one_tone():
    frames = draw(2, size=(20, 2, 1), channel=omod.Rayleigh(1))
    agree(lambda x: omod.DeepAMP(16, layers=2, backend=x), frames)


def first_use():
    cpu = torch.device("cpu")
    trust.check(cpu, [(10, 2, 16), (10, 2, 6)])
    assert trust._chosen[cpu] is trust.TritonOperator
    trust._TOLERANCE = 0.0
    with warnings.catch_warnings(record=True, action="always") as said:
        trust.check(cpu, [(10, 2, 4)])
    assert trust._chosen[cpu] is trust.PortableOperator and "differs" in str(said[0].message)


CASES = {case.__name__: case for case in (fused_pass, library_fft, one_tone, first_use)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    CASES[sys.argv[1]]()
