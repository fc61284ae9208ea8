"""The whole receiver against `ep` with the true channel, at 16-QAM in slots of 14 symbols.

python -m benchmarks.few_pilots [--slots 16] [--users FILE]

FILE adds a link drawn from a set of single users on 128 antennas, such as a ray-traced one.
"""

import argparse
import functools
from typing import Any

import torch

import omod_torch as omod
from omod_torch.link.random import stream
from omod_torch.sionna import ThreeGpp

usual = functools.partial(omod.System, 128, 10, 256, 16)
NO_DC = torch.arange(256) > 0


def faulty(**faults: float) -> omod.System:
    return usual(data_tones=NO_DC, impairments=omod.Impairments(**faults))


# Each link's system, SNR and pilots.
LINKS = {
    "the paper's": (usual(), 5, 1),
    "UMi": (usual(channel=ThreeGpp("umi")), 5, 2),
    "CDL-C": (usual(channel=ThreeGpp("cdl_c")), 5, 2),
    "Rayleigh, 15 taps, 128×8×128": (
        omod.System(128, 8, 128, 16, channel=omod.Rayleigh(15)),
        10,
        2,
    ),
    "UMi at 60 km/h, carrier offsets of ±2%": (
        usual(channel=ThreeGpp("umi", speed=60), frequency_offset=0.02),
        5,
        2,
    ),
    "the paper's, with no DC tone": (faulty(), 5, 2),
    "the paper's, antennas over 20 dB": (faulty(gain_spread_db=20), 5, 2),
    "the paper's, 2 antennas stuck": (faulty(stuck=2), 5, 2),
    "the paper's, DC offsets of 0.3": (faulty(offset=0.3), 5, 2),
}


def row(system: omod.System, snr_db: float, pilots: int, slots: int) -> list[str]:
    link: dict[str, Any] = {
        "taps": system.channel.taps,
        "gain": system.channel.gain,
        "data_tones": system.data_tones,
    }
    ep, totals = omod.detector("ep", 16, data_tones=system.data_tones), torch.zeros(4)
    receivers = [omod.receiver(16, **link), omod.receiver(16, prior=None, **link)]
    for index in range(slots):
        frames = system.sample(
            1,
            snr_db,
            stream("evaluation", 0, index),
            pilots=pilots,
            symbols_per_channel=14 - pilots,
        )
        results = [
            x(frames.q, frames.pilot_q, frames.pilots, frames.noise_var[:, 0]) for x in receivers
        ]
        errors = [
            (x.bits != frames.bits).sum()
            for x in (ep(frames.q, frames.h, frames.noise_var), *results)
        ]
        llr = results[0].llr
        totals += torch.stack([*errors, (-llr[llr != 0].abs()).sigmoid().sum()])
    perfect, ours, plain, claimed = totals.tolist()
    bits = slots * (14 - pilots) * system.users * system.used_tones * 4
    ratios = [f"{x / perfect:.2f}× ({x:.0f})" if perfect else f"({x:.0f})" for x in (ours, plain)]
    return [
        f"{perfect / bits:.1e} ({perfect:.0f})".replace("e-0", "e-"),
        *ratios,
        f"{claimed / ours:.2f}" if ours else "–",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=16)
    parser.add_argument("--users")
    given, links = parser.parse_args(), dict(LINKS)
    if given.users:
        channel = omod.load_channels(given.users, gain=16.0)
        links["from the file, 8 users"] = (omod.System(128, 8, 256, 16, channel=channel), 15, 2)
    print(
        "| link | dB | pilots | true channel | receiver | without the prior | LLRs |\n"
        + "| --- " * 7
        + "|"
    )
    for name, (system, snr_db, pilots) in links.items():
        print(
            "|",
            " | ".join([name, str(snr_db), str(pilots), *row(system, snr_db, pilots, given.slots)]),
            "|",
            flush=True,
        )


if __name__ == "__main__":
    main()
