"""On a device, evaluation counts what the CPU counts, and does its work there."""

import pytest
import torch
from emulated import Device

import omod_torch as omod
from omod_torch import sionna
from omod_torch.simulation.scenario import Scenario, Trial

pytestmark = pytest.mark.usefixtures("quiet")
SYSTEM = omod.System(16, 2, 16, 16, channel=omod.Multipath(2), data_tones=omod.centre_tones(14, 16))
PLAN = {"snr_db": [5], "max_frames": 2, "progress": False, "symbols_per_channel": 2}


class Repetition:
    """A code of the user's, which knows only the CPU."""

    k = 28

    def encode(self, bits):
        return bits.new_tensor(bits.numpy().repeat(2, -1))

    def decode(self, llr):
        return llr.new_tensor(llr.numpy().reshape(*llr.shape[:-1], -1, 2).sum(-1) > 0)


@pytest.mark.parametrize(
    ("csi", "code"),
    [("perfect", "ldpc"), ("noisy", "own"), ("estimated", None), ("joint", None)],
)
def test_a_device_counts_what_the_cpu_counts(csi, code):
    code = sionna.Ldpc(56, 4, 0.9, 2, rounds=2) if code == "ldpc" else code and Repetition()
    link = {"csi": csi, "code": code, **PLAN}
    (expected,) = omod.evaluate("bussgang", SYSTEM, **link).rows
    with Device() as device:
        (found,) = omod.evaluate("bussgang", SYSTEM, device=device.name, **link).rows
    assert expected["bit_errors"] > 10
    assert found["bit_errors"] == pytest.approx(expected["bit_errors"], abs=3)
    assert not code or found["block_errors"] == pytest.approx(expected["block_errors"], abs=1)


def test_trials_are_joined_although_only_some_slots_move():
    still = Scenario(SYSTEM, symbols_per_channel=3).draw(1, 5.0, torch.Generator())
    moving = still._replace(h=still.h.expand(-1, 3, -1, -1, -1))
    assert Trial.joined([still, moving]).h.shape[:2] == (2, 3)


def test_no_channel_is_copied_and_only_counts_come_back():
    system, noise = omod.System(32, 8, 64, 16), 8 * 32 * 64
    with Device() as device:
        omod.evaluate("zf", system, snr_db=[0], max_frames=2, progress=False, device=device.name)
    assert device.uploaded < 2 * 2 * noise and device.downloaded < 200
