"""The LDPC code, and detector and decoder in turn."""

import pytest
import sionna.phy as phy
import torch
from helpers import evaluate, seeded

import omod_torch as omod
from omod_torch.sionna import Ldpc


def noisy(code, count, sigma):
    message = (torch.rand(count, code.k, generator=seeded()) < 0.5).float()
    sent = 2 * code.encode(message) - 1
    return message, 2 * (sent + sigma * torch.randn(sent.shape, generator=seeded(1))) / sigma**2


@pytest.mark.parametrize("rate", [0.25, 0.5, 0.75])
def test_stopping_early_decodes_what_sionna_decodes(rate):
    code = Ldpc(512, 4, rate)
    message, llr = noisy(code, 60, {0.25: 1.36, 0.5: 0.85, 0.75: 0.62}[rate])
    encoder = phy.fec.ldpc.LDPC5GEncoder(code.k, 512, 4)
    theirs = (phy.fec.ldpc.LDPC5GDecoder(encoder, num_iter=20)(llr) == message).all(1)
    found = code.advance(llr)
    ours = (found.message == message).all(1)
    assert 5 < theirs.sum() < 58 and (ours != theirs).sum() <= 1
    assert ours[found.valid].all() and found.valid.sum() >= ours.sum() - 4


def test_the_decoder_goes_on_from_its_state():
    message, llr = noisy(Ldpc(512, 4), 40, 0.8)
    short = Ldpc(512, 4, iterations=5)
    first = short.advance(llr)
    second = short.advance(llr, first.state)
    assert second.valid.sum() > first.valid.sum()
    assert torch.equal(second.valid, Ldpc(512, 4, iterations=10).advance(llr).valid)


def test_a_long_block_is_segmented():
    code = Ldpc(4 * 3300, 4, 0.75)
    message, llr = noisy(code, 2, 0.5)
    assert code.k == 9900 and llr.shape == (2, 13200) and torch.equal(code.decode(llr), message)


def test_rounds_decode_a_load_that_one_round_cannot():
    def bler(rounds):
        options = {"snr_db": [6], "max_frames": 4, "target_errors": None, "progress": False}
        code = Ldpc(1024, 4, 0.75, rounds=rounds)
        return omod.evaluate("ep", omod.System(128, 32, 256, 16), code=code, **options).rows[0]

    assert bler(1)["bler"] > 0.2 and bler(4)["bler"] <= 0.02


@pytest.mark.usefixtures("quiet")
def test_rounds_with_joint_csi_and_guard_tones(tmp_path):
    link = ["code=ldpc", "csi=joint", "csi.pilots=1", "symbols_per_channel=6", "max_frames=4"]
    link += ["system.subcarriers=128", "system.users=5", "system.data_tones=120", "snr_db=[-1]"]
    one, three = (
        evaluate(tmp_path / str(k), *link, "detectors=[ep]", f"code.rounds={k}")["ep", -1]
        for k in (1, 3)
    )
    assert three["block_errors"] < 0.7 * one["block_errors"]
    assert three["bit_errors"] == one["bit_errors"]
