"""What finding the slots costs: BER against the carrier offset, and missed and false slots.

python -m benchmarks.recordings [--slots 6] [--searched 100] [--plot FILE]
"""

import argparse
import warnings
from typing import Any

import torch

import omod_torch as omod
from omod_torch.guards.environment import new_figure
from omod_torch.link.random import stream
from omod_torch.receivers.inputs import pilot_grid
from omod_torch.receivers.layout import StreamLayout
from omod_torch.receivers.search import Recording, Search
from omod_torch.receivers.stream import Cut

SIZE, PREFIX, PLACES, SNR_DB = 64, 16, [2, 11], 8.0
TONES = omod.centre_tones(52, SIZE)
ORDER = [k for k in range(14) if k not in PLACES] + PLACES
SLOT: dict[str, Any] = {"symbols": 14, "cyclic_prefix": PREFIX}
OFFSETS = (0.0, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5)
SNRS = (-16, -14, -12, -10, -8, -6, -4, 0)
FALSE_ALARMS = (1e-7, 1e-2)


def record(slots: int, snr_db: float, index: int, **faults: Any) -> omod.Stream:
    link: dict[str, Any] = {"channel": omod.Rayleigh(6), "data_tones": TONES}
    system = omod.System(32, 2, SIZE, 16, impairments=omod.Impairments(**faults), **link)
    generator = stream("evaluation", 0, index, "recordings")
    return system.sample_stream(
        slots, snr_db, generator, pilot_symbols=PLACES, pause=(0, 600), **SLOT
    )


def bit_errors(air: omod.Stream) -> dict[str, int]:
    """Of each way to receive the same recording."""
    link: dict[str, Any] = {"gain": 1.0, "pilot_symbols": PLACES, "data_tones": TONES}
    bodies = (torch.tensor(ORDER) * (SIZE + PREFIX) + PREFIX)[:, None] + torch.arange(SIZE)
    q = air.q[:, air.start.long()[:, None, None] + bodies].permute(1, 2, 0, 3)
    cut = q[:, :-2], q[:, -2:], air.pilots.expand(len(q), -1, -1, -1)
    results = {
        "From the stream": omod.receiver(16, taps=16, **link).from_stream(
            air.q, air.pilots, **SLOT
        ),
        "Cut at the true place": omod.receiver(16, taps=6, **link)(*cut),
        "Cut, and held at rest": omod.receiver(16, taps=6, moving=False, max_iterations=6, **link)(
            *cut
        ),
    }
    return {name: int((result.bits != air.bits).sum()) for name, result in results.items()}


def missed_and_false(air: omod.Stream, false_alarms: float) -> tuple[int, int]:
    """A slot counts as found if the search puts it within a prefix of its start."""
    receiver = omod.receiver(16, taps=PREFIX, gain=1.0, pilot_symbols=PLACES, data_tones=TONES)
    layout = StreamLayout(
        pilot_grid(receiver, air.pilots, 14, PREFIX), receiver.constellation, PREFIX
    )
    search = Search(
        Recording(air.q, 1, air.pilots, None, (1, 1)), layout, false_alarms=false_alarms
    )
    starts = [x.start for x in search.slots(lambda found: Cut(found.start, layout.length))]
    near = (torch.tensor(starts)[:, None] - air.start).abs() <= PREFIX
    return int((~near.any(0)).sum()), int((~near.any(1)).sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=6, help="for each offset")
    parser.add_argument("--searched", type=int, default=100, help="slots for each SNR")
    parser.add_argument("--plot")
    given, figure = parser.parse_args(), new_figure(10, 3.8)
    left, right = figure.subplots(1, 2)
    warnings.simplefilter("ignore")

    bits = given.slots * 12 * 2 * int(TONES.sum()) * 4
    rows = [bit_errors(record(given.slots, SNR_DB, 0, carrier_offset=x)) for x in OFFSETS]
    print(f"Errors in {bits} bits, at the offsets {OFFSETS}")
    for name, style in zip(rows[0], ("o-", "x--", "s:"), strict=True):
        print(f"{name}:", *(row[name] for row in rows), flush=True)
        left.semilogy(OFFSETS, [row[name] / bits for row in rows], style, label=name)
    left.set(xlabel="Carrier offset (tones)", ylabel="Bit error rate", title=f"At {SNR_DB:g} dB")

    off = {"carrier_offset": 0.5, "user_delay": 4, "clock_error_ppm": 40}
    airs = [record(given.searched, snr, 1 + k, **off) for k, snr in enumerate(SNRS)]
    print(f"Of {given.searched} slots at {SNRS} dB, in {sum(x.q.shape[1] for x in airs)} samples")
    for rate, colour in zip(FALSE_ALARMS, ("C0", "C1"), strict=True):
        counts = torch.tensor([missed_and_false(air, rate) for air in airs]).T
        for kind, style, row in zip(("Missed", "False"), ("o-", "x--"), counts, strict=True):
            label = f"{kind}, false_alarms={rate:g}"
            print(f"{label}:", *row.tolist(), flush=True)
            right.plot(SNRS, (row / given.searched).tolist(), style, color=colour, label=label)
    right.set(xlabel="SNR (dB)", ylabel="For each slot sent", title="Half a tone off")
    for axes in (left, right):
        axes.grid(alpha=0.3)
        axes.legend()
    if given.plot:
        figure.savefig(given.plot, dpi=110)


if __name__ == "__main__":
    main()
