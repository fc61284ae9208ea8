"""Operations, parameters and time."""

import time
import warnings

import numpy as np
import pytest
import torch
from torch import nn

import omod_torch as omod
from omod_torch.detectors.registry import CLASSICAL
from omod_torch.evaluation import monte_carlo

M, N, W = 16, 2, 16
SYSTEM = omod.System(M, N, W, 4)


class Matched(nn.Module):
    """A user's detector. `after` makes its answer of the matched filter's."""

    def __init__(self, after=lambda x: x):
        super().__init__()
        self.after = after

    def forward(self, q, h, noise_var):
        tones = torch.fft.fft(q).mT[..., None]
        x = self.after((h.movedim(-1, -3).mH @ tones)[..., 0].mT)
        return omod.Detection.from_estimate(x, 4)


def flops(model, system=SYSTEM, **options):
    return omod.cost(model, system, frames=1, **options).flops


def test_the_operations_of_a_users_detector():
    plain = flops(Matched())
    assert 0 <= plain - (5 * M * W * 4 + 8 * M * N * W) < 30 * N * W  # and the decisions
    mixing = nn.Linear(W, W, bias=False, dtype=torch.complex64)
    assert omod.cost(Matched(mixing), SYSTEM) == (plain + 8 * N * W * W, 2 * W * W)
    assert flops(Matched(lambda x: x * x + 2 * x)) == plain + 10 * N * W
    with pytest.warns(UserWarning, match="leaves out what it computes with NumPy"):
        flops(Matched(lambda x: torch.from_numpy(np.tanh(x.numpy()))))


def test_a_layer_of_diem_costs_a_pass_over_the_channel():
    system = omod.System(64, 8, 32, 16)
    model = omod.DIEM(16, layers=3, backend="fused").train()
    layer = flops(model, system) - flops(omod.DIEM(16, layers=2), system)
    assert 1 < layer / (2 * 8 * 64 * 8 * 32 + 2 * 5 * 64 * 32 * 5) < 1.5
    assert model.training and model.check_inputs


@pytest.mark.filterwarnings("error")
def test_every_detector_is_counted_whole():
    system = omod.System(8, 2, 1, 4, channel=omod.Rayleigh(1))
    counts = {name: flops(name, system, snr_db=-10) for name in (*CLASSICAL, "genie")}
    assert min(counts.values()) > 8 * 8 * 2 and counts["zf"] < counts["ep"]
    ep = omod.detector("ep", 4)
    assert flops(Matched(lambda x: x)) < flops(Wrapped()) >= flops(ep)


class Wrapped(nn.Module):
    def forward(self, *inputs):
        return omod.detector("ep", 4, check_inputs=False)(*inputs)


def test_a_report_has_its_costs(tmp_path):
    model, plan = omod.DIEM(4, layers=2), {"snr_db": [0, 5], "max_frames": 2, "progress": False}
    files = {"output_dir": tmp_path, "plots": {"formats": []}}
    report = omod.evaluate({"diem": model}, SYSTEM, cost=True, **plan, **files)
    assert {(row["flops"], row["parameters"]) for row in report.rows} == {omod.cost(model, SYSTEM)}
    assert "Real operations per frame & Parameters" in (tmp_path / "cost.tex").read_text()


@pytest.mark.parametrize("once", ["warns", "compiles", "is first", "meets a new SNR"])
def test_what_happens_once_is_not_timed(once, monkeypatch):
    clock, calls = {"now": 0.0, "prepared": 0}, []
    monkeypatch.setattr(time, "perf_counter", lambda: clock["now"])
    monkeypatch.setattr(monte_carlo, "preparations", lambda: clock["prepared"])

    class Slow(Matched):
        def forward(self, q, h, noise_var):
            new = float(noise_var[0]) not in calls
            calls.append(float(noise_var[0]))
            if {"is first": len(calls) == 1, "meets a new SNR": new}.get(once, len(calls) == 3):
                clock["now"] += 1
                clock["prepared"] += once == "compiles"
                if once == "warns":
                    warnings.warn("only once", stacklevel=1)
            clock["now"] += 1e-3 * len(q)
            return super().forward(q, h, noise_var)

    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        rows = omod.evaluate(
            Slow(), SYSTEM, snr_db=[0, 5], batch_size=2, max_frames=5, progress=False
        ).rows
    assert [row["ms_per_frame"] for row in rows] == pytest.approx([1, 1])
    assert len(seen) == (once == "warns")
