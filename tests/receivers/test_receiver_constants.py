"""Each tuned number of the receivers, with a link that is clearly worse without it."""

from dataclasses import replace
from math import inf

import pytest
from ablation import Pilots, Slots, Streams, check

from omod_torch import Clustered, Multipath, Rayleigh, centre_tones

PLAIN = Pilots((32, 2, 64), 16, 5.0, 3, Rayleigh(8))
UNEVEN = Pilots((32, 3, 64), 16, 15.0, 3, Rayleigh(4), faults={"gain_spread_db": 30, "stuck": 1})
FAULTY = Pilots(
    (32, 2, 32), 16, 15.0, 3, Rayleigh(4), 4, {"gain_spread_db": 40, "inverted": 2, "offset": 0.3}
)
FEW = Pilots((32, 4, 32), 16, 10.0, 3, Rayleigh(4), sample={"pilots": 1}, options={"taps": 12})
GUARDED = Pilots((32, 2, 64), 16, 10.0, 3, Rayleigh(4), system={"data_tones": centre_tones(48, 64)})
FAST = Slots((32, 4, 32), 16, 10.0, 2, Rayleigh(4, speed=240), options={"moving": True})
CREEPING = Slots(
    (32, 2, 512),
    4,
    5.0,
    1,
    Rayleigh(4),
    system={"frequency_offset": 7e-4},
    sample={"symbols_per_channel": 12},
)
BLIND = Slots((16, 2, 32), 16, 5.0, 2, Rayleigh(4), options={"stated": False})
CLEAN = Slots((16, 2, 32), 64, 40.0, 2, Rayleigh(4), bits=3)
FLAT = Slots((32, 2, 32), 16, 25.0, 3, sample={"pilots": 1}, options={"moving": False})
SHORT = Slots((16, 2, 16), 4, 0.0, 2, Rayleigh(2), sample={"symbols_per_channel": 2})
BEAMS = Slots((32, 2, 64), 16, 0.0, 2, Multipath(16), options={"prior": "channel_prior"})
ONE, COMB = {"pilots": 1}, {"pilot_comb": 2}
OFF = Streams((16, 2, 32), 16, 25.0, 2, Rayleigh(2), faults={"carrier_offset": 0.3}, sample=ONE)
APART = Streams((32, 3, 32), 16, 35.0, 2, faults=OFF.faults, system={"frequency_offset": 0.19})
LATE = Slots((32, 3, 32), 4, 35.0, 2, Rayleigh(4), faults={"user_delay": 7}, sample=COMB)

TABLE = [
    ("offsets._ANY_TURN", 1e6, OFF, "errors"),
    ("review._IN_DOUBT", 0.0, OFF, "suspect"),
    ("review._NOTICED", 0.0, LATE, "suspect"),
    ("linearised._USUAL_NOISE", 1e-6, replace(APART, sample=COMB), "errors"),
    ("linearised._AS_GOOD", 0.9, Streams((32, 3, 32), 16, 0.0, 2, sample=ONE), "errors"),
    ("antennas._USUAL_UNEVENNESS", 0.0, UNEVEN, "channel_error"),
    ("antennas._NOISE_FALL", 1e6, UNEVEN, "errors"),
    ("antennas._NOISE_RISE", 1e6, Pilots((16, 2, 32), 4, -10.0, 3, Rayleigh(4)), "channel_error"),
    ("channel_prior._WORTH_TURNING", inf, BEAMS, "channel_error"),
    ("solving._MANY_PILOTS", inf, FLAT, "errors"),
    ("solving._MANY_PILOTS", 0, Slots((16, 2, 4), 4, 20.0, 6, sample={"pilots": 1}), "errors"),
    ("joint._PATIENCE", 100, Slots((32, 4, 64), 16, 30.0, 2, Clustered(4)), "errors"),
    ("review._BY_CHANCE", 0.0, SHORT, "tracked"),
    ("review._WORTH_TRACKING", 0.0, CREEPING, "tracked"),
    ("pilot_ep._SETTLED", 0.0, PLAIN, "iterations"),
    ("pilot_ep._SETTLED", 1e6, Pilots((16, 2, 32), 64, 40.0, 3, Rayleigh(4), 3), "channel_error"),
    (
        "pilot_ep._LEAST_SHARE",
        0.0,
        Pilots((16, 4, 32), 16, 20.0, 3, Rayleigh(2), options={"taps": 16, "iterations": 20}),
        "iterations",
    ),
    ("pilot_ep._STALE", 0.0, PLAIN, "iterations"),
    ("solving._REVIEW", 1, CLEAN, "channel_error"),
    ("receiver._GUESSED_NOISE", 1e-6, BLIND, "iterations"),
    ("slot_channel._DRIFT", 1e-3, FAST, "channel_error"),
    ("taps._UNRESOLVED", 0.0, replace(GUARDED, options={"taps": 24}), "warnings"),
    ("taps._UNSEEN", 0.0, FEW, "silence"),
    ("taps._BY_CHANCE", 0.0, PLAIN, "warnings"),
]


@pytest.mark.parametrize("row", TABLE, ids=lambda row: f"{row[0]}={row[1]}")
def test_a_link_is_clearly_worse_without(row, monkeypatch):
    check(monkeypatch, f"receivers.{row[0]}", *row[1:])
