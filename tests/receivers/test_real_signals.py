"""Slots as 5G and Wi-Fi send them, from the files that radios write."""

import json

import numpy as np
import pytest
import torch

import omod_torch as omod
from examples.real_signals import nr_slot, wifi_burst

pytestmark = pytest.mark.usefixtures("quiet")


def receive(air, **options):
    receiver = omod.receiver(16, taps=8, gain=1.0)
    return receiver.from_stream(omod.signs(air.samples), air.grid, **options)


def wrong(found, air):
    data = air.grid.modulation_order[air.grid.modulation_order.flatten(1).any(1)] == 4
    return int(((found - air.sent).abs() > 0.1)[:, data].sum())


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize(("numerology", "hertz"), [(0, 0.7013e9), (1, 3.5e9), (2, 28.0021e9)])
def test_the_phase_that_5g_gives_each_symbol_costs_nothing(numerology, hertz, stated):
    plain, turned = (nr_slot(numerology, carrier) for carrier in (0.0, hertz))
    carrier = {"carrier": hertz / (15e3 * 2**numerology)} if stated else {}
    result = receive(turned, **carrier)
    assert wrong(result.symbols, turned) <= 1.3 * wrong(receive(plain).symbols, plain) + 3
    # At 15 kHz the long prefix between the pilots hides a quarter turn a symbol from them.
    assert result.suspect.any() == (numerology == 0 and not stated)


def test_packets_of_mixed_lengths_are_all_found():
    air = wifi_burst()
    result = receive(air)
    assert (result.start - air.starts).abs().max() < 3
    assert torch.equal(result.silent.all(2), (air.sent == 0).flatten(2).all(2))
    assert wrong(result.symbols * ~result.silent[..., None], air) < 0.01 * air.sent.numel()


def test_a_silent_user_is_marked_alone():
    air = nr_slot(1, 0.0, silent=1)
    result = receive(air)
    assert result.silent[0].all(0).tolist() == [False, True] and not result.suspect.any()


@pytest.mark.parametrize("form", ["collection", "files", "unsigned", "late radio"])
def test_the_antennas_as_radios_store_them(form, detect, tmp_path):
    air = nr_slot(1, 3.5e9)
    rows = list(20 * air.samples.numpy() + 60 * np.exp(1j * np.arange(len(air.samples)))[:, None])
    grid = {"pilots": air.grid.known, "modulation_order": air.grid.modulation_order}
    np.savez(tmp_path / "grid.npz", **grid, cyclic_prefix=air.grid.cyclic_prefix)
    files = [tmp_path / f"rx{m}.{'cf32' if form == 'files' else 'sigmf-data'}" for m in range(32)]
    for m, (file, row) in enumerate(zip(files, rows, strict=True)):
        late = 96 * (form == "late radio" and m % 2)  # 25 µs
        row[late:].astype("<c8").tofile(file)
        about = {"core:datatype": "cf32_le", "core:sample_rate": air.rate}
        time = f"2026-01-01T00:00:00.{25000 * bool(late):09d}Z"
        captures = [{"core:sample_start": 0, "core:frequency": 3.5e9, "core:datetime": time}]
        meta = json.dumps({"global": about, "captures": captures})
        file.with_suffix(".sigmf-meta").write_text(meta)
    if form == "unsigned":
        parts = torch.view_as_real(20 * air.samples).numpy() + 2048
        np.savez(files[0].with_suffix(".npz"), q=parts.round().astype(np.uint16))
        files = [files[0].with_suffix(".npz")]
    elif form != "files":
        streams = {"core:streams": [{"name": file.stem} for file in files]}
        files = [tmp_path / "array.sigmf-collection"]
        files[0].write_text(json.dumps({"collection": streams}))
    found = detect([*files, tmp_path / "grid.npz"], "--q-format", "samples")
    assert wrong(torch.tensor(found["symbols"]), air) < 0.02 * air.sent.numel()
