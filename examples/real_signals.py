"""A 5G NR slot and a burst of Wi-Fi packets, as 32 antennas record them.

    python -m examples.real_signals

writes each as a SigMF recording, beside a file with its resource grid.
"""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import omod_torch as omod

ANTENNAS, QAM = 32, omod.Constellation(16)


class Air(NamedTuple):
    samples: Tensor
    """`[M, samples]`, before any ADC."""
    rate: float
    grid: omod.ResourceGrid
    sent: Tensor
    """`[slots, T, N, W]` the symbols that have data, and 0 where nothing was sent."""
    starts: Tensor


def _data(order: Tensor, generator: torch.Generator) -> Tensor:
    """16-QAM, and BPSK of the same energy."""
    bits = torch.randint(2, (*order.shape, 4), generator=generator)
    return QAM.from_bits(bits) * (order == 4) + 10**0.5 * (1 - 2 * bits[..., 0]) * (order == 1)


def _in_time(cells: Tensor, prefixes: list[int]) -> Tensor:
    symbols = torch.fft.ifft(cells, norm="ortho")
    return torch.cat(
        [x[:, range(-n, x.shape[1])] for x, n in zip(symbols, prefixes, strict=False)], 1
    )


def _through_the_air(x: Tensor, noise: float, generator: torch.Generator) -> Tensor:
    x = torch.nn.functional.pad(x, (200, 200))
    paths = torch.randn(4, ANTENNAS, len(x), dtype=x.dtype, generator=generator) / 2
    y = torch.stack([path @ x.roll(delay, 1) for delay, path in enumerate(paths)]).sum(0)
    return y + noise * torch.randn(y.shape, dtype=y.dtype, generator=generator)


def nr_slot(numerology: int = 1, carrier: float = 3.5e9, silent: int | None = None) -> Air:
    """Two users on 8 resource blocks. DM-RS fills every second tone of the symbols 2 and 11."""
    generator, rate = torch.Generator().manual_seed(0), 128 * 15e3 * 2**numerology
    prefixes = [9 + 2**numerology * (k % (7 * 2**numerology) == 0) for k in range(14)]
    tones, even = omod.centre_tones(96, 128), torch.arange(128) % 2 == 0
    order, known = 4 * tones.repeat(14, 2, 1), torch.zeros(14, 2, 128, dtype=torch.cfloat)
    cover = torch.stack((torch.ones(128), 1 - 2.0 * (torch.arange(128) // 2 % 2)))
    for symbol in (2, 11):
        qpsk = 1j ** torch.randint(4, (128,), generator=generator).float()
        known[symbol], order[symbol, :, even] = 10**0.5 * qpsk * cover * (tones & even), 0
    data = _data(order, generator)
    cells = (known + data) * torch.tensor([n != silent for n in range(2)])[:, None]
    bodies = (torch.tensor(prefixes).double() + 128).cumsum(0) - 128
    turns = torch.exp(-2j * math.pi * carrier * bodies / rate)  # TS 38.211, section 5.4
    x = _in_time(cells * turns.to(cells)[:, None, None], prefixes)
    grid = omod.ResourceGrid(known, order, prefixes)
    return Air(_through_the_air(x, 1.2, generator), rate, grid, data[None], torch.tensor([200]))


def wifi_burst(lengths: tuple[int, ...] = (12, 3, 12, 7)) -> Air:
    """Packets of so many data symbols, 16 µs apart, much as in 802.11a.

    Each has two training symbols, a header in BPSK, and four pilot subcarriers among its data.
    """
    generator, tone = torch.Generator().manual_seed(0), torch.fft.fftfreq(64, 1 / 64).abs()
    used, tracking = (tone >= 1) & (tone <= 26), (tone == 7) | (tone == 21)
    order = torch.tensor([0, 0, 1] + [4] * max(lengths))[:, None, None] * (used & ~tracking)
    known = _data(used.long()[None], generator) * ((order == 0) & used)
    prefixes, parts, sent = [32, 0] + [16] * (1 + max(lengths)), [], []
    for length in lengths:
        data = _data(order, generator) * (torch.arange(len(order)) < 3 + length)[:, None, None]
        sent.append(data[2:])
        parts.append(
            torch.nn.functional.pad(_in_time((known + data)[: 3 + length], prefixes), (0, 320))
        )
    starts = 200 + torch.tensor([0] + [part.shape[1] for part in parts[:-1]]).cumsum(0)
    samples = _through_the_air(torch.cat([*parts, 0 * parts[0]], 1), 0.8, generator)
    return Air(samples, 20e6, omod.ResourceGrid(known, order, prefixes), torch.stack(sent), starts)


def main() -> None:
    for name, air, carrier in (("nr", nr_slot(), 3.5e9), ("wifi", wifi_burst(), 5.18e9)):
        air.samples.T.numpy().tofile(f"{name}.sigmf-data")
        about = {"datatype": "cf32_le", "num_channels": ANTENNAS, "sample_rate": air.rate}
        meta = {"global": {f"core:{k}": v for k, v in (about | {"version": "1.2.0"}).items()}}
        capture = {"core:sample_start": 0, "core:frequency": carrier}
        text = json.dumps(meta | {"captures": [capture], "annotations": []})
        Path(f"{name}.sigmf-meta").write_text(text, encoding="utf-8")
        sent: dict[str, Any] = {"symbols": air.sent} if name == "nr" else {}  # which gives a BER
        np.savez(
            f"{name}_grid.npz",
            pilots=air.grid.known,
            modulation_order=air.grid.modulation_order,
            cyclic_prefix=np.array(air.grid.cyclic_prefix),
            **sent,
        )


if __name__ == "__main__":
    main()
