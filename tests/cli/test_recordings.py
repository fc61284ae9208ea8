"""omod-detect on what a radio records."""

import json
import re
import tarfile
import zipfile

import numpy as np
import pytest
import scipy.io
import torch
from frame_files import EXPECTED, FRAMES, arrays, save
from helpers import seeded

import omod_torch as omod
from omod_torch.io.data.arrays import open_arrays

TONES = omod.centre_tones(52, 64)
OFF = omod.Impairments(carrier_offset=0.2, user_delay=2)
AIR = omod.System(
    24, 2, 64, 16, channel=omod.Rayleigh(4), data_tones=TONES, impairments=OFF
).sample_stream(2, 12.0, seeded(), symbols=10, cyclic_prefix=16, pilot_symbols=[0, 6], pause=150)
PAIRS = torch.view_as_real(AIR.q.T.contiguous()).numpy()
SLOT = {"pilots": AIR.pilots.numpy(), "pilot_symbols": [0, 6], "data_tones": TONES.numpy()}
OPTIONS = ("--cyclic-prefix", "16", "--slot-symbols", "10")


def right(found, slots=slice(None)):
    sent = AIR.bits[slots].numpy()
    return found["bits"].shape == sent.shape and (found["bits"] != sent).mean() < 0.01


def sigmf(folder, data, captures=({"core:sample_start": 0},), **about):
    about = {"core:datatype": "ci16_le", "core:num_channels": 24, "core:version": "1.2.0"} | about
    (folder / "rx.sigmf-data").write_bytes(data)
    meta = {"global": about, "captures": list(captures), "annotations": []}
    (folder / "rx.sigmf-meta").write_text(json.dumps(meta))
    return folder / "rx.sigmf-meta"


def test_a_raw_file_gives_bits_a_line_for_each_slot_and_a_picture(detect, tmp_path, capsys):
    raw = np.uint8(127.5 + 47.5 * PAIRS).tobytes()
    (tmp_path / "rx.bin").write_bytes(b"PK" + raw[2:] + b"\0")  # a zip's first bytes, by chance
    about = save(tmp_path / "slot.mat", SLOT | {"antennas": 24.0, "symbols": AIR.symbols.numpy()})
    options = "--raw", "cu8", "--cyclic-prefix", "16", "--picture", str(tmp_path / "search.png")
    with pytest.warns(UserWarning, match="a part of a sample"):
        found = detect([tmp_path / "rx.bin", about], *options)
    assert right(found) and found["llr"].shape == (2, 8, 2, 64, 4) and not found["suspect"].any()
    assert abs(found["start"] - AIR.start.numpy()).max() <= 2 and found["h"].shape == (2, 24, 2, 64)
    assert abs(found["carrier_offset"] - 0.2).max() < 0.01 and abs(found["snr_db"] - 12).max() < 2
    printed = capsys.readouterr().out
    assert printed.count("no       +0.200 +0.200") == 2 and "errors in 6656 bits" in printed
    assert (tmp_path / "search.png").stat().st_size > 10_000


@pytest.mark.parametrize("q", [AIR.q.numpy(), AIR.q.T.numpy(), PAIRS.astype(np.int8)], ids=np.shape)
def test_an_array_in_the_files_own_conventions(q, detect):
    held = {k: np.fft.fftshift(SLOT[k], -1) for k in ("pilots", "data_tones")}
    held |= {"q": q, "pilots": held["pilots"] / 10**0.5, "cyclic_prefix": [16] * 10}
    found = detect(held, "--centred", "--unit-energy", "--pilot-symbols", "0,6", "--skip", "1000")
    assert right({"bits": np.fft.ifftshift(found["bits"], 3)}, slice(1, 2))
    assert abs(found["start"] - 1100) <= 2


def test_a_slot_that_is_cut_off_is_named_by_its_sample_in_the_file(detect):
    with pytest.warns(omod.StreamWarning, match="only a part") as told:
        detect(SLOT | {"q": AIR.q.numpy()}, *OPTIONS, "--skip", "300")
    named = re.search(r"at sample (-?\d+)", str(told[0].message))
    assert named and abs(int(named[1]) - AIR.start[0]) <= 2


def test_a_pilot_outside_the_counted_tones_is_named(refused):
    wifi = {"q": AIR.q.numpy(), "pilots": AIR.pilots.numpy().copy()}
    wifi["pilots"][..., [0, 26]] = wifi["pilots"][..., [26, 0]]
    told = refused(wifi, *OPTIONS, "--data-tones", "52")
    assert "at index 26" in told and "includes DC" in told


def test_headers_are_passed_over_and_no_slot_spans_a_gap(detect, tmp_path):
    parts = [x.astype("<i2").tobytes() for x in (PAIRS[:300], PAIRS[300:700], PAIRS[790:])]
    captures = [
        {"core:sample_start": at, "core:global_index": index, "core:header_bytes": 5}
        for at, index in ((0, 7), (300, 307), (700, 797))
    ]
    data = b"".join(b"#head" + part for part in parts) + b"end"
    path = sigmf(tmp_path, data, captures, **{"core:trailing_bytes": 3})
    with open_arrays(path) as held:
        assert np.array_equal(held["q"].read(0, slice(290, 700)), AIR.q.T[290:700])
    with pytest.warns(omod.StreamWarning) as told:
        found = detect([path, save(tmp_path / "slot.npz", SLOT)], *OPTIONS)
    assert "gap(s), the first at sample 700" in str(told[0].message)
    assert right(found, slice(1, 2)) and abs(found["start"] - 1010) <= 2


@pytest.mark.parametrize("ending", ["", ".gz", ".xz", ".zip"])
def test_archives(ending, tmp_path):
    sigmf(tmp_path, PAIRS.astype(">f4").tobytes(), **{"core:datatype": "cf32_be"})
    path = tmp_path / f"rx.sigmf{ending}"
    opener, mode = (zipfile.ZipFile, "w") if ending == ".zip" else (tarfile.open, f"w:{ending[1:]}")
    with opener(path, mode) as archive:
        for name in ("rx.sigmf-data", "rx.sigmf-meta"):
            (archive.write if ending == ".zip" else archive.add)(tmp_path / name, f"rx/{name}")
    with open_arrays(path) as held:
        assert np.array_equal(held["q"].read(0, slice(50, 90)), AIR.q.T[50:90])


def test_what_the_formats_own_library_writes(tmp_path):
    import sigmf as library

    library.fromfile(sigmf(tmp_path, PAIRS.astype("<i2").tobytes())).archive(tmp_path / "a.sigmf")
    with open_arrays(tmp_path / "a.sigmf") as held:
        assert np.array_equal(held["q"].read(), AIR.q.T)


def test_with_a_channel_symbols_keep_their_numbers_across_a_gap_and_a_tail(detect, tmp_path):
    pairs = torch.view_as_real(FRAMES.q.mT.contiguous()).numpy().astype("<i2")
    captures = [{"core:sample_start": 0}, {"core:sample_start": 32, "core:global_index": 64}]
    path = sigmf(tmp_path, pairs[[0, 2]].tobytes() + pairs[0, :9].tobytes(), captures)
    with pytest.warns(UserWarning) as told:
        found = detect([path, save(tmp_path / "h.npz", arrays(q=None))])
    assert "32 lost samples" in str(told[0].message) and "last 9 samples" in str(told[1].message)
    assert np.array_equal(found["bits"][::2], EXPECTED.bits[::2])
    assert found["suspect"].tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("about", "captures", "cause"),
    [
        ({"core:sha512": "00"}, [], "damaged"),
        ({"core:num_channels": 10**15}, [], "and one takes"),
        ({"core:num_channels": "24"}, [], "core:num_channels must be a whole number"),
        ({"core:datatype": "ri16_le"}, [], "complex samples"),
        ({}, [{"core:sample_start": 10**9}], "truncated"),
        ({}, [3], "cannot be read"),
    ],
)
def test_wrong_metadata_names_its_cause(about, captures, cause, refused, tmp_path):
    path = sigmf(tmp_path, PAIRS.astype("<i2").tobytes(), captures, **about)
    assert cause in refused([path, save(tmp_path / "slot.npz", SLOT)], *OPTIONS)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ((), "--cyclic-prefix"),
        ((*OPTIONS, "--centred"), "No slot was found"),
        ((*OPTIONS, "--antennas", "16"), "does not fit 16 antennas"),
        ((*OPTIONS, "--subcarriers", "128"), "the file has 64"),
        ((*OPTIONS, "--skip", "99999"), "leaves none"),
        ((*OPTIONS, "--slot-symbols", "6"), "different places"),
        ((*OPTIONS, "--picture", "x.bmp"), "format of --picture"),
        ((*OPTIONS, "--detector", "zf"), "drop --detector"),
        ((*OPTIONS, "--taps", "4", "--option", "taps=5"), "both given"),
    ],
)
def test_wrong_options_for_a_recording(options, cause, refused):
    assert cause in refused(SLOT | {"q": AIR.q.numpy()}, *options)


@pytest.mark.parametrize(
    "options",
    [
        "--skip 3",
        "--subcarriers 64",
        "--raw ci8",
        "--class a.B",
        "--antennas 24",
        "--max-offset 1",
        "--picture x.png",
        "--gain 2",
        "--option adc_bits=2",
        "--noise-var -1",
        "--cyclic-prefix 4,4",
    ],
)
def test_an_option_without_effect_on_cut_frames_is_refused(options, refused):
    assert options.split()[0] in refused(arrays(), *options.split())


def test_no_file_is_dropped_in_silence(detect, refused, tmp_path):
    first, second = (save(tmp_path / name, arrays()) for name in ("monday.npz", "tuesday.npz"))
    assert "tuesday.npz" in refused([first, second])
    assert "notes.npz" in refused([first, save(tmp_path / "notes.npz", {"day": 2})])
    with pytest.warns(UserWarning, match="q of .*tuesday.npz is not used"):
        detect([save(tmp_path / "q.npz", {"q": FRAMES.q.flip(0).numpy()}), second])


def test_one_frame_with_spare_axes_to_a_matlab_file(detect, tmp_path):
    held = {name: x[1][None, None, None] for name, x in arrays().items()}
    held["h"] = held["h"][..., None, :]
    detect(held)
    detect(held, "--output", str(tmp_path / "out.mat"))
    assert np.array_equal(scipy.io.loadmat(tmp_path / "out.mat")["bits"], EXPECTED.bits[1])
