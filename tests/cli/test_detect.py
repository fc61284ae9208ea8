"""omod-detect on files as their users hold them."""

import io
import tracemalloc
import zipfile

import numpy as np
import pytest
import scipy.io
from frame_files import EXPECTED, FRAMES, arrays, h5py, save
from helpers import DATA, draw, make, run

import omod_torch as omod
from omod_torch.cli.detect import main
from omod_torch.io.data import detections
from omod_torch.io.data import frames as frame_files
from omod_torch.io.data.arrays import open_arrays


def pairs(x):
    return np.stack((x.real, x.imag), -1)


@pytest.mark.parametrize("name", ["in.npz", "in.pt", "in.h5", "in.mat", "in73.mat"])
@pytest.mark.parametrize("form", ["complex64", "float64", "int8", "single frame", "taps"])
def test_every_format_and_type_gives_the_same_result(name, form, detect, capsys):
    held, rows = arrays(), slice(None)
    if form == "float64":
        held = {k: v.astype(np.result_type(v, np.float64)) for k, v in held.items()}
    elif form == "int8":
        held |= {
            "q": pairs(held["q"]).astype(np.int8),
            "h": pairs(held["h"]),
            "symbols": pairs(held["symbols"]),
        }
    elif form == "single frame":
        held, rows = {k: v[1] for k, v in held.items()}, 1
    elif form == "taps":
        held = arrays(
            h=None,
            noise_var=None,
            taps=np.fft.ifft(held["h"])[..., :16],
            sigma=(held["noise_var"] / 2) ** 0.5,
        )
    found = detect(held, name=name)
    assert np.array_equal(found["symbols"], EXPECTED.symbols[rows]) and np.array_equal(
        found["bits"], EXPECTED.bits[rows]
    )
    assert (
        np.allclose(found["llr"], EXPECTED.llr[rows], rtol=1e-3, atol=1e-3)
        and found["format_version"] == 1
    )
    printed = capsys.readouterr()
    assert (
        f"({int((EXPECTED.bits != FRAMES.bits)[rows].sum())} errors in" in printed.out
        and "warning" not in printed.err
    )


@pytest.mark.parametrize("users", [1, 2])
def test_the_authors_layout_in_version_7_3(users, detect):
    frames = draw(1, 5.0, (24, users, 32))
    held = {"yb_ob": frames.q[0].numpy(), "Hw": list(frames.h[0].movedim(-1, 0).numpy())}
    held |= {"sigma": float(frames.noise_var / 2) ** 0.5, "S": frames.symbols[0].T.numpy()}
    assert np.array_equal(detect(held, name="in73.mat")["bits"], run(make("ep"), frames).bits[0])


def test_one_user_whose_axis_matlab_dropped(detect):
    frames = draw(1, 5.0, (24, 1, 32))
    held = {
        "q": frames.q[0].numpy(),
        "h": frames.h[0].mT.numpy(),
        "noise_var": frames.noise_var.numpy(),
    }
    for options in ((), ("--axes", "h=MWN")):
        assert np.array_equal(
            detect(held, *options, name="in73.mat")["bits"], run(make("ep"), frames).bits[0]
        )


def test_other_names_and_orders(detect, refused):
    held = {
        "y": FRAMES.q.permute(2, 1, 0).numpy(),
        "H": FRAMES.h.permute(3, 2, 1, 0).numpy(),
        "n0": FRAMES.noise_var.numpy(),
    }
    assert "--names q=NAME" in refused(held)
    names = ("--names", "q=y", "h=H", "noise_var=n0")
    assert "--axes" in refused(held, *names)
    assert np.array_equal(
        detect(held, *names, "--axes", "q=WMB", "h=WNMB", name="in.mat")["bits"], EXPECTED.bits
    )


def test_an_ambiguous_layout_names_the_option(refused):
    q = draw(2, size=(2, 2, 2)).q.numpy()
    assert "--axes q=BMW taps=MNLC or --axes q=BMW taps=BMNL" in refused(
        {"q": q, "taps": np.ones((2, 2, 2, 2)), "noise_var": 1.0}
    )


def test_symbols_that_share_a_channel(detect):
    frames = draw(2, sample={"symbols_per_channel": 3})
    assert np.array_equal(detect(arrays(frames))["bits"], run(make("ep"), frames).bits)


def test_zeros_and_bits(detect, refused):
    q = FRAMES.q.numpy()
    zeroed = np.where((q.real > 0) & (np.arange(32) == 0), 1j * q.imag, q)
    assert "--q-format samples" in refused(arrays(q=zeroed))
    assert np.array_equal(detect(arrays(q=zeroed), "--q-format", "samples")["bits"], EXPECTED.bits)
    held = arrays(q=pairs(q) < 0, symbols=None, bits=FRAMES.bits.numpy())
    assert "one-is-positive" in refused(held, "--q-format", "samples")
    assert np.array_equal(detect(held, "--q-format", "one-is-negative")["bits"], EXPECTED.bits)


def test_centred_unit_energy_frames(detect, refused, capsys):
    h, symbols = (
        np.fft.fftshift(x.numpy(), -1) for x in (FRAMES.h * 10**0.5, FRAMES.symbols / 10**0.5)
    )
    assert "--unit-energy" in refused(arrays(h=h, symbols=symbols))
    detect(arrays(h=h, symbols=None))
    assert "in 3 of 3 frame(s), q does not fit the channel" in capsys.readouterr().err
    found = detect(arrays(h=h, symbols=symbols), "--centred", "--unit-energy")
    assert np.allclose(found["symbols"], np.fft.fftshift(EXPECTED.symbols.numpy(), -1) / 10**0.5)
    assert "warning" not in capsys.readouterr().err


@pytest.mark.usefixtures("quiet")
def test_guard_tones_few_bits_and_a_shipped_model(detect):
    tones = omod.centre_tones(20, 32)
    frames = draw(2, -5.0, data_tones=tones, adc_bits=2)
    found = detect(
        arrays(frames),
        "--data-tones",
        "20",
        "--adc-bits",
        "2",
        "--detector",
        "deep_amp_16qam_128x10",
    )
    assert np.array_equal(
        found["bits"], run(make("deep_amp", data_tones=tones, adc_bits=2), frames).bits
    )


def test_bad_files_are_refused(refused, tmp_path):
    assert "h holds NaN" in refused(arrays(h=FRAMES.h.numpy() * np.nan))
    assert "--noise-var" in refused(arrays(noise_var=None))
    assert "not 2 sigma²" in refused(arrays(sigma=1.0))
    assert "qam = 64" in refused(arrays(qam=64))
    assert "never unpickled" in refused(arrays(noise_var=np.array([{}])))
    for name in ("in.npz", "in.pt", "in.h5", "in.mat"):
        path = save(tmp_path / name, arrays())
        path.write_bytes(path.read_bytes()[:9000])
        assert "truncated" in refused(path), name


def test_a_declared_size_past_the_limit_allocates_nothing(refused, tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c8", "fortran_order": False, "shape": (10**6,) * 3}
    )
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("q.npy", header.getvalue())
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("q", (10**6,) * 3, "c8", chunks=(1, 1, 8))
    assert all("past the limit" in refused(tmp_path / name) for name in ("huge.npz", "huge.h5"))


@pytest.mark.parametrize("name", ["in.npz", "in.h5"])
def test_a_large_file_streams(name, tmp_path, monkeypatch):
    frames = draw(1500, 0.0)
    path = save(tmp_path / name, arrays(frames))
    expected = run(make("ep"), frames).bits
    monkeypatch.setattr(frame_files, "_PIECE_BYTES", 2**20)
    tracemalloc.start()
    main([str(path), "--qam", "16", "--output", str(tmp_path / "out.npz")])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < frames.h.nbytes / 4 and np.array_equal(
        np.load(tmp_path / "out.npz")["bits"], expected
    )


@pytest.mark.parametrize("largest", [2**28, 0])
def test_matlab_output_is_kept_unless_overwritten(largest, tmp_path, monkeypatch):
    monkeypatch.setattr(detections, "LARGEST_V5", largest)
    command = [
        str(save(tmp_path / "in.npz", arrays())),
        "--qam",
        "16",
        "--output",
        str(tmp_path / "out.mat"),
    ]
    main(command)
    with pytest.raises(SystemExit):
        main([*command, "--detector", "zf"])
    assert scipy.io.matlab.matfile_version(tmp_path / "out.mat")[0] == (1 if largest else 2)
    with open_arrays(tmp_path / "out.mat") as found:
        assert all(
            np.array_equal(found[name].read(), getattr(EXPECTED, name))
            for name in ("symbols", "bits", "llr")
        )


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_output_keeps_format_1(suffix, tmp_path):
    main(
        [str(DATA / "v1" / "frames.npz"), "--qam", "16", "--output", str(tmp_path / f"out{suffix}")]
    )
    with (
        open_arrays(tmp_path / f"out{suffix}") as new,
        open_arrays(DATA / "v1" / f"detections{suffix}") as old,
    ):
        assert all(new[name].shape == old[name].shape for name in old)
        assert all(np.array_equal(new[n].read(), old[n].read()) for n in old if n != "llr")
        assert np.corrcoef(new["llr"].read().ravel(), old["llr"].read().ravel())[0, 1] > 0.98
