"""Every kind of detector on links where the paper's assumptions fail, at 16-QAM.

python -m benchmarks.hard_links [--frames 64] [--users FILE]

FILE adds a link drawn from a set of single users on 128 antennas, such as a ray-traced one.
"""

import argparse
import warnings
from typing import Any

import torch

import omod_torch as omod

# The DC tone is unused, as in deployed OFDM: a comparator's offset cannot be told from it.
TONES = {size: torch.arange(size) > 0 for size in (64, 256)}
DETECTORS = ("bussgang", "box_aiem", "diem_16qam_128x10", "deep_amp_16qam_128x10", "ep")


def _link(
    users: int = 10, faults: dict[str, Any] | None = None, **options: Any
) -> tuple[omod.System, tuple[float, float]]:
    impairments = omod.Impairments(**(faults or {}))
    return omod.System(
        128, users, 256, 16, data_tones=TONES[256], impairments=impairments, **options
    ), (5.0, 15.0)


LINKS = {
    "the paper's": _link(),
    "antennas over 20 dB": _link(faults={"gain_spread_db": 20}),
    "flat, 72×4×64, antennas over 30 dB": (
        omod.System(
            72,
            4,
            64,
            16,
            channel=omod.Multipath(1, 6),
            data_tones=TONES[64],
            impairments=omod.Impairments(gain_spread_db=30),
        ),
        (17.0, 27.0),
    ),
    "clustered users": _link(8, channel=omod.Clustered(sector=20.0, gain=16.0)),
    "line of sight": _link(channel=omod.Mixed([omod.Multipath(1, 1)])),
    "unequal users": _link(user_powers_db=torch.linspace(-6, 6, 10).tolist()),
    "noise told 10 dB high": _link(faults={"noise_error_db": 10}),
    "noise told 10 dB low": _link(faults={"noise_error_db": -10}),
    "DC offsets of 0.3": _link(faults={"offset": 0.3}),
    "2 antennas stuck": _link(faults={"stuck": 2}),
    "1 antenna inverted": _link(faults={"inverted": 1}),
    "1% of signs flipped": _link(faults={"flip_rate": 0.01}),
}


def _cell(row: dict[str, Any]) -> str:
    rate = f"{row['ber']:.1e}".replace("e-0", "e-") if row["bit_errors"] else "0"
    return f"{rate} ({row['bit_errors']}){' !' * bool(row['suspect_frames'])}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=64)
    parser.add_argument("--users")
    arguments, links = parser.parse_args(), dict(LINKS)
    if arguments.users:
        links["from the file"] = _link(8, channel=omod.load_channels(arguments.users, gain=16.0))
    warnings.simplefilter("ignore")  # suspect frames are marked with !
    names = " | ".join(f"`{name.partition('_16qam')[0]}`" for name in DETECTORS)
    print(f"| link | dB | {names} | LLRs of `deep_amp`, `ep` |\n" + "| --- " * 8 + "|")
    for name, (system, snrs) in links.items():
        frames = arguments.frames * (8 if system.subcarriers == 64 else 1)
        rows = omod.evaluate(
            DETECTORS, system, snr_db=snrs, max_frames=frames, target_errors=None, progress=False
        ).rows
        for snr in snrs:
            own = [row for row in rows if row["snr_db"] == snr]
            claims = [
                f"{r['predicted_ber'] / r['ber']:.2f}" if r["bit_errors"] >= 200 else "–"
                for r in own[-2:]
            ]
            print(
                f"| {name} | {snr:g} | {' | '.join(map(_cell, own))} | {', '.join(claims)} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
