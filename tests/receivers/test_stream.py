"""From a recording to bits, against the same slots with nothing off and ideally cut."""

import math
import warnings

import numpy as np
import pytest
import torch
from helpers import draw, errors, seeded

import omod_torch as omod
from omod_torch.link.grid import places
from omod_torch.link.waveform import prefixes
from omod_torch.receivers.search import PilotTest

WIFI = omod.centre_tones(53, 64) & (torch.arange(64) > 0)
SLOT = {"symbols": 10, "cyclic_prefix": 16}
OFF = {"carrier_offset": (-0.45, 0.45), "user_delay": 4, "clock_error_ppm": (-100, 100)}
TRAINING = 10**0.5 * (torch.rand(64, generator=seeded()) - 0.5).sign() * WIFI
CHIRP = 10**0.5 * torch.exp(-1j * math.pi * 5 * torch.arange(64) ** 2 / 64)


def record(count=2, snr_db=5.0, qam=16, off=OFF, own=0.03, link=(), seed=0, **slot):
    link = {"data_tones": WIFI, "channel": omod.Rayleigh(4)} | dict(link)
    faults = omod.Impairments(**off)
    system = omod.System(24, 2, 64, qam, frequency_offset=own, impairments=faults, **link)
    return system.sample_stream(count, snr_db, seeded(seed), **(SLOT | {"pause": (0, 150)} | slot))


def receiver(qam=16, **options):
    return omod.receiver(qam, **({"taps": 12, "gain": 1.0, "data_tones": WIFI} | options))


def ideally_cut(air, slot, receive):
    count, lengths = len(air.pilots), prefixes(slot["cyclic_prefix"], slot["symbols"])
    order = places(count, slot["symbols"] - count, receive.pilot_symbols)
    bodies = ((torch.tensor(lengths) + 64).cumsum(0) - 64)[order, None]
    q = air.q[:, air.start.long()[:, None, None] + bodies + torch.arange(64)].permute(1, 2, 0, 3)
    pilots = air.pilots.expand(len(q), -1, -1, -1)
    return receive(q[:, :-count], q[:, -count:], pilots, air.noise_var, adc_step=air.adc_step)


@pytest.mark.parametrize(
    "case",
    [
        {"pause": 0},
        {"pilots": 1, "pilot_symbols": [0], "snr_db": 0.0},
        {"pilot_comb": 2, "pilot_symbols": [7, 2], "cyclic_prefix": [20] + [16] * 9},
        {  # a Wi-Fi preamble for each user in turn
            "pilots": (torch.eye(2)[:, :, None] * TRAINING).repeat_interleave(2, 0),
            "pilot_symbols": [0, 1, 2, 3],
            "cyclic_prefix": [32, 0, 32, 0] + [16] * 6,
        },
        {  # a cover code
            "pilots": torch.tensor([[1, 1], [1, -1]])[:, :, None] * TRAINING,
            "pilot_symbols": [2, 3],
        },
        {  # cyclic shifts, on all tones
            "pilots": (CHIRP * (-1) ** torch.outer(torch.arange(2), torch.arange(64))).repeat(
                2, 1, 1
            ),
            "pilot_symbols": [2, 8],
            "link": {"data_tones": None},
        },
        {"snr_db": 0.0, "link": {"adc_bits": 3}},
        {"qam": "bpsk", "snr_db": -7.0},
        {"link": {"channel": omod.Rayleigh(4, speed=150)}},
        {"symbols": 90, "off": OFF | {"clock_error_ppm": 200}, "pilot_symbols": [0, 1], "count": 1},
    ],
)
def test_a_stream_decodes_as_well_as_its_ideally_cut_slots(case):
    air, slot = record(**case), {key: case.get(key, value) for key, value in SLOT.items()}
    link = {key: value for key, value in case.get("link", {}).items() if key != "channel"}
    options = {"qam": case.get("qam", 16), "pilot_symbols": case.get("pilot_symbols")} | link
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = receiver(**options).from_stream(air.q, air.pilots, **slot)
    assert (result.start - air.start - air.delay.min()).abs().max() <= 4
    assert (result.carrier_offset - air.carrier_offset).abs().max() < 0.01
    sound = record(**(case | {"off": {}, "own": None}))
    best = errors(ideally_cut(sound, slot, receiver(**options, taps=4)), sound)
    assert best > 30 and errors(result, air) < 1.3 * best + 10
    predicted = (-result.llr.abs()).sigmoid()[..., air.symbols[0, 0, 0] != 0, :].sum()
    assert 0.7 < predicted / errors(result, air) < 1.4


def test_it_reports_the_clock_and_the_snr_and_reads_a_memory_map(tmp_path):
    air = record(snr_db=8.0, off={"clock_error_ppm": -300})
    np.save(tmp_path / "q.npy", air.q.numpy())
    signs = np.load(tmp_path / "q.npy", mmap_mode="r")
    (first, _) = receiver(gain=50.0).slots_in(signs, air.pilots.numpy(), **SLOT)
    assert abs(first.clock_error_ppm + 300) < 60 and abs(first.snr_db - 8) < 1
    assert first.h_by_symbol.shape == (1, 8, 24, 2, 64) and not first.llr.requires_grad


def test_a_wider_search_finds_an_offset_of_several_tones():
    air = record(1, off={"carrier_offset": -2.3})
    with pytest.warns(omod.StreamWarning, match="max_offset"):
        assert receiver().from_stream(air.q, air.pilots, **SLOT).bits.shape == (0, 8, 2, 64, 4)
    result = receiver().from_stream(air.q, air.pilots, max_offset=2.5, **SLOT)
    assert errors(result, air) < 0.04 * air.bits.numel()


def test_slots_that_are_cut_off_are_named_and_do_not_pass_for_others():
    same = record().pilots[:1].repeat(2, 1, 1)  # so that either pilot may be taken for the other
    air = record(3, pilots=same, pause=500)
    first, stop = int(air.start[0]) + 333, int(air.start[2]) + 411
    with pytest.warns(omod.StreamWarning, match="only a part") as told:
        result = receiver().from_stream(air.q[:, first:stop], air.pilots, **SLOT)
    assert (
        len(told) == 2 and len(result.start) == 1 and abs(result.start + first - air.start[1]) < 6
    )


def test_the_search_holds_only_a_few_slots_of_a_long_recording():
    air, reads = record(1, pause=20_000), []

    class Watched:
        shape = air.q.shape

        def __getitem__(self, index):
            reads.append(index[1].stop - index[1].start)
            return air.q[index]

    assert len(receiver().from_stream(Watched(), air.pilots, **SLOT).start) == 1
    assert max(reads) <= 1024 and sum(reads) < 1.5 * air.q.shape[1]


def test_a_prefix_that_is_longer_than_stated_gives_no_confident_wrong_bits():
    slot = {"pilot_symbols": [0, 1], "cyclic_prefix": [16] * 7 + [17, 16, 16]}
    air = record(1, 10.0, pause=40, **slot)
    given = air.q.to(torch.complex128), air.pilots.to(torch.complex128)
    with pytest.warns(
        omod.MismatchWarning, match="data symbol 5 is cut (0.[89]|1.0) samples early"
    ):
        result = receiver(pilot_symbols=[0, 1], taps=4).from_stream(*given, **SLOT)
    assert result.suspect.all() and ((result.bits != air.bits) & (result.llr.abs() > 7)).sum() < 3


def nuisances(samples):
    """What holds no slot: noise, a hum, a spur, one strong interferer, others' slots, silence."""
    noise = torch.randn(24, samples, dtype=torch.complex64, generator=seeded(1))
    spur = torch.exp(0.7j * torch.arange(samples))
    others = record(samples // 800, 20.0, link={"channel": omod.Rayleigh(1)}, seed=5, pause=0)
    beams = noise[:, :1] * noise[0].roll(7)
    return map(omod.signs, (noise, noise.cumsum(1), noise + 3 * spur, noise + 5 * beams, others.q))


def test_what_is_not_a_slot_gives_none():
    pilots = record().pilots
    for signs in (*nuisances(4000), torch.full((24, 3000), 1 + 1j), torch.zeros(24, 0) + 0j):
        with pytest.warns(omod.StreamWarning, match="No slot"):
            assert not len(receiver().from_stream(signs, pilots, **SLOT).start)


def test_false_alarms_are_no_more_than_stated():
    test = PilotTest(record().pilots, 16)
    for signs in nuisances(12_800):
        symbols = torch.fft.fft(signs[:8, :12_672].unflatten(1, (-1, 2, 64)).permute(1, 2, 0, 3))
        evidence = torch.tensor([test.evidence([y])[1] for y in symbols])
        assert (evidence > math.log(10)).float().mean() < 0.1


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        (lambda air: {"signs": air.q.T}, "with time last"),
        (lambda air: {"signs": air.q * 0.3}, "omod.signs"),
        (lambda air: {"signs": air.q.tolist()}, r"\[M, samples\]"),
        (lambda air: {"pilots": air.pilots[None]}, r"\[P, N, W\]"),
        (lambda air: {"pilots": air.pilots.roll(32, 2)}, "DC first"),
        (lambda air: {"symbols": 2}, "the whole slot"),
        (lambda air: {"symbols": 10**9}, "GiB"),
        (lambda air: {"cyclic_prefix": 10**12}, "GiB"),
        (lambda air: {"cyclic_prefix": [16] * 8}, "pilots included"),
        (lambda air: {"max_offset": 15e3}, "in tones"),
        (lambda air: {"false_alarms": 0}, "false_alarms"),
        (lambda air: {"noise_var": "low"}, "noise_var"),
        (lambda air: {"max_ofset": 1}, "Did you mean 'max_offset'"),
    ],
)
def test_wrong_input_names_its_cause(wrong, cause):
    air = record(1)
    with pytest.raises((ValueError, TypeError, MemoryError), match=cause):
        receiver().from_stream(**({"signs": air.q, "pilots": air.pilots} | SLOT | wrong(air)))


def cut_slots(at, qam=16, snr_db=8.0, own=None, **faults):
    sample = {"pilots": len(at), "pilot_symbols": at, "symbols_per_channel": 12 - len(at)}
    link = {"channel": omod.Rayleigh(4), "impairments": omod.Impairments(**faults)}
    f = draw(1, snr_db, (32, 2, 64), qam, sample=sample, frequency_offset=own, **link)
    receive = omod.receiver(qam, taps=10, gain=1.0, pilot_symbols=at)
    return f, receive(f.q, f.pilot_q, f.pilots)


@pytest.mark.parametrize(
    ("at", "faults"),
    [
        ([2, 9], {"timing_offset": -9.5}),
        ([2, 9], {"carrier_offset": 0.104}),  # nearly a whole turn from pilot to pilot
        ([0, 1], {"own": 0.06}),
        ([0], {"carrier_offset": 0.225}),  # a quarter of a turn from symbol to symbol
        ([5], {"carrier_offset": -0.4, "user_delay": 3}),
    ],
)
def test_slots_that_come_cut_are_mended(at, faults):
    (sound, best), (frames, result) = cut_slots(at), cut_slots(at, **faults)
    assert errors(result, frames) < 1.5 * errors(best, sound) + 20 and not result.suspect.any()
    assert (result.h_by_symbol - frames.h).norm() < 0.3 * frames.h.norm()


def test_what_cannot_be_mended_is_suspect_and_named():
    with pytest.warns(omod.MismatchWarning, match="about [4-7] samples late"):
        assert cut_slots([2, 9], timing_offset=6)[1].suspect.all()
    air = record(1, -2.0, "16psk", pilots=1)
    with pytest.warns(omod.MismatchWarning, match="does not settle the carrier offsets"):
        result = receiver("16psk").from_stream(air.q, air.pilots, **SLOT)
    assert result.suspect.all() and result.llr.abs().max() < 4


@pytest.mark.parametrize(("at", "offset"), [(0, 0.225), (5, -0.4), (5, 0.47)])
def test_an_offset_that_one_pilot_hides_is_found_in_every_slot(at, offset):
    faults = omod.Impairments(carrier_offset=offset, user_delay=3)
    sample = {"pilots": 1, "pilot_symbols": [at], "symbols_per_channel": 11}
    f = draw(12, 8.0, (32, 2, 64), 16, sample=sample, channel=omod.Rayleigh(4), impairments=faults)
    result = omod.receiver(16, taps=10, gain=1.0, pilot_symbols=[at])(f.q, f.pilot_q, f.pilots)
    assert (result.bits != f.bits).flatten(1).sum(1).max() < 500
