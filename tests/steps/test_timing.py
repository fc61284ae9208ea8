"""Frames that are not cut where their channel assumes."""

import cmath
import warnings

import pytest
import torch
from helpers import draw

import omod_torch as omod
from omod_torch.link.constellation import alphabet
from omod_torch.steps.phases import mistiming


@pytest.mark.parametrize(
    ("qam", "snr_db", "early", "turn", "told"),
    [
        (16, 5.0, 1, 0.0, "1.0 samples early"),
        (16, -5.0, -3, 0.0, "3.[01] samples late"),
        (64, 15.0, 1, 0.0, "1.0 samples early"),
        (16, 5.0, 0, 0.5, "turned by (2[5-9]|3[0-2])°"),  # 28.6°, from 128 symbols
    ],
)
def test_a_wrong_cut_is_named_and_gives_no_confident_wrong_bits(qam, snr_db, early, turn, told):
    frames = draw(
        2, snr_db, (64 if qam == 64 else 32, 2, 64), qam, sample={"symbols_per_channel": 2}
    )
    detector, h = omod.detector("ep", qam), frames.h * cmath.exp(-1j * turn)
    q = frames.q.roll(early, -1)
    with pytest.warns(omod.MismatchWarning, match=told):
        result = detector(q, h, frames.noise_var)
    wrong = result.bits != frames.bits
    assert result.suspect.all() and wrong.float().mean() > 0.1
    assert (wrong & (result.llr.abs() > 5)).sum() <= 2
    assert not detector(frames.q, frames.h, frames.noise_var / 2).suspect.any()


@pytest.mark.parametrize(("qam", "users"), [("8psk", 1), (16, 2), (64, 1)])
def test_the_distortion_of_a_flat_channel_is_not_taken_for_a_wrong_cut(qam, users):
    frames = draw(60, 25.0, (16, users, 64), qam, channel=omod.Rayleigh(1))
    given = float(frames.noise_var[0]), alphabet(qam), torch.ones(64, dtype=torch.bool)
    assert not any(mistiming(q, h, *given) for q, h in zip(frames.q, frames.h, strict=True))


@pytest.mark.filterwarnings("ignore::omod_torch.OutsideTrainingWarning")
@pytest.mark.parametrize("name", ["diem", "deep_amp"])
def test_sound_frames_are_spared_the_costly_test(name, monkeypatch):
    frames, detector = draw(24, 5.0, (32, 2, 64), 16), omod.load(f"{name}_16qam_128x10")
    looks = []
    monkeypatch.setattr("omod_torch.unfolding.detector.mistiming", lambda *_: looks.append(1))
    for early, turn, expected in (0, 0.0, 0), (1, 0.0, 24), (0, 0.5, 24):
        looks.clear()
        for q, h in zip(frames.q.roll(early, -1), frames.h * cmath.exp(1j * turn), strict=True):
            with warnings.catch_warnings(action="ignore", category=omod.MismatchWarning):
                detector(q, h, float(frames.noise_var[0]))
        assert abs(len(looks) - expected) <= 1
