"""Links drawn at random from what `omod.System` accepts, and what must hold on each.

python -m benchmarks.any_link detector|exact|receiver [--seed 0] [--links 40] [--effort 1]

It prints a line for each link, and exits with 1 if any has a fault. The comparators are sound, the
link stands still and the detector is told the truth, so a frame that is decided well should not
be suspect. `--effort` scales the number of frames on a link.
"""

import argparse
import math
import random
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

import omod_torch as omod

BITS = {"bpsk": 1, "qpsk": 2, "8psk": 3, "16psk": 4, "16qam": 4, "64qam": 6, "256qam": 8}
SIMPLER: dict[str, dict[str, Any]] = {"bussgang": {}, "box_aiem": {"max_iterations": 40}}
# Chance is this many standard errors, taken over channels since errors cluster, and a few errors.
DEVIATIONS, FEW_ERRORS = 4, 8
OVER_SIMPLER, OVER_EXACT = 1.1, 1.25
LLR_FACTOR = 2
"""By which the errors that LLRs predict may differ from those counted."""
FALSE_ALARMS, LOST = 0.01, 0.1
"""The share of channels that may be suspect, among those with a BER below `LOST`."""
SMALL_BITS = 8
"""In a frame of a link that is compared with `exact_map`."""


class Link(NamedTuple):
    system: omod.System
    snr_db: float

    def options(self) -> dict[str, Any]:
        """What a detector is told of it."""
        names = ("qam", "modulation", "data_tones", "adc_bits")
        return {name: getattr(self.system, name) for name in names}

    def on_data_tones(self, bits: Tensor) -> Tensor:
        """Values `[B, ..., W, bits]` as one row for each channel."""
        tones = self.system.data_tones
        return (bits if tones is None else bits[..., tones, :]).flatten(1).double()

    def errors(self, result: omod.Detection, frames: omod.Frames) -> Tensor:
        return self.on_data_tones(result.bits != frames.bits).sum(1)

    def __str__(self) -> str:
        system = self.system
        features = {
            "guard tones": system.data_tones,
            "unequal users": system.user_powers_db,
            "unequal antennas": system.impairments,
        }
        return ", ".join(
            [
                f"{system.antennas}x{system.users}x{system.subcarriers} {system.constellation}",
                f"{type(system.channel).__name__}({system.channel.taps})",
                f"{system.adc_bits}-bit",
                f"{self.snr_db:g} dB",
                *(name for name, value in features.items() if value is not None),
            ]
        )


class Finding(NamedTuple):
    link: str
    faults: list[str]


def _completed(
    rng: random.Random, size: tuple[int, int, int], used: int, modulation: str, snr_db: float
) -> Link:
    """A link of this size, with a channel, an ADC and gains drawn for it."""
    _, users, subcarriers = size
    taps = min(rng.choice([1, 1, 2, 4, 8]), max(subcarriers // 8, min(subcarriers, 2)))
    channels: list[Any] = [
        omod.Rayleigh(taps),
        omod.Multipath(taps, rng.choice([2, 4])),
        omod.Clustered(taps),
    ]
    unequal = users > 1 and rng.random() < 0.2
    system = omod.System(
        *size,
        modulation=modulation,
        channel=rng.choices(channels, weights=(3, 2, 1))[0],
        data_tones=None if used == subcarriers else omod.centre_tones(used, subcarriers),
        adc_bits=rng.choice([1, 1, 1, 2, 3, 4]),
        user_powers_db=[rng.uniform(-6, 6) for _ in range(users)] if unequal else None,
        impairments=omod.Impairments(gain_spread_db=15) if rng.random() < 0.15 else None,
    )
    return Link(system, snr_db)


def any_link(rng: random.Random, widths: list[int]) -> Link:
    """A link with W from `widths`, and at least four antennas for each user."""
    antennas, width = rng.choice([4, 8, 16, 32, 64, 128]), rng.choice(widths)
    users = rng.choice([n for n in (1, 2, 3, 4, 8, 12) if 4 * n <= antennas])
    used = width * 3 // 4 if width >= 4 and rng.random() < 0.3 else width
    modulation, snr_db = rng.choice(list(BITS)), rng.choice([-10, 0, 5, 10, 20, 30, 45])
    return _completed(rng, (antennas, users, width), used, modulation, snr_db)


def small_link(rng: random.Random) -> Link:
    """A link whose hypotheses are quickly enumerated."""
    modulation = rng.choice(list(BITS))
    symbols = SMALL_BITS // BITS[modulation]
    used = rng.choice([n for n in (1, 1, 2, 4) if n <= symbols])
    users = rng.choice([n for n in (1, 2, 2, 4, 8) if n * used <= symbols])
    width = used + (used > 1 and rng.random() < 0.3)
    antennas, snr_db = rng.choice([16, 32, 64]), rng.choice([0, 5, 10, 15, 20, 30])
    return _completed(rng, (antennas, users, width), used, modulation, snr_db)


def exceeds(counts: Tensor, others: Tensor, factor: float) -> bool:
    """Whether `counts`, one for each channel, are above `factor` times `others` beyond chance."""
    excess = counts - factor * others
    return bool(excess.sum() > DEVIATIONS * (len(excess) * excess.var()).sqrt() + FEW_ERRORS)


def judge(
    link: Link,
    frames: omod.Frames,
    result: omod.Detection,
    rivals: dict[str, omod.Detection],
    factor: float,
) -> list[str]:
    """The faults of `result`: over `factor` times a rival's errors, false LLRs, false alarms."""
    assert result.llr is not None and result.suspect is not None
    errors, faults = link.errors(result, frames), []
    for name, rival in rivals.items():
        if exceeds(errors, theirs := link.errors(rival, frames), factor):
            faults.append(f"{errors.sum():.0f} errors, and {name} has {theirs.sum():.0f}")
    doubt = link.on_data_tones(-result.llr.abs()).sigmoid()
    predicted = doubt.sum(1)
    if not result.llr.isfinite().all():
        faults.append("LLRs hold NaN or Inf")
    elif exceeds(errors, predicted, LLR_FACTOR) or exceeds(predicted, errors, LLR_FACTOR):
        faults.append(
            f"LLRs predict {predicted.sum():.0f} errors, and there are {errors.sum():.0f}"
        )
    alarms = int(
        result.suspect.reshape(len(errors), -1).any(1)[errors < LOST * doubt.shape[1]].sum()
    )
    if alarms > 1 + FALSE_ALARMS * len(errors):
        faults.append(f"{alarms} false alarms on {len(errors)} channels")
    return faults


def _detect(name: str, link: Link, frames: omod.Frames, **options: Any) -> omod.Detection:
    detector = omod.detector(name, **link.options(), **options)
    return detector(frames.q, frames.h, frames.noise_var, adc_step=frames.adc_step)


def against_simpler(link: Link, generator: torch.Generator, effort: float) -> list[str]:
    """`ep` is no worse than `bussgang` and `box_aiem`."""
    system = link.system
    count = min(1000, 400_000 // (system.antennas * system.users * system.subcarriers))
    frames = system.sample(max(24, round(effort * count)), link.snr_db, generator)
    rivals = {name: _detect(name, link, frames, **options) for name, options in SIMPLER.items()}
    return judge(link, frames, _detect("ep", link, frames), rivals, OVER_SIMPLER)


def against_exact(link: Link, generator: torch.Generator, effort: float) -> list[str]:
    """`ep` is close to the best detector that there can be."""
    frames = link.system.sample(max(24, round(effort * 1500)), link.snr_db, generator)
    rivals = {"exact_map": _detect("exact_map", link, frames)}
    return judge(link, frames, _detect("ep", link, frames), rivals, OVER_EXACT)


def against_pilots_alone(link: Link, generator: torch.Generator, effort: float) -> list[str]:
    """The receiver is no worse than `ep` on the estimate from pilots, and both know their error."""
    system, rng = link.system, random.Random(generator.initial_seed())
    prior: dict[str, Any] = {"taps": system.channel.taps, "gain": system.channel.gain}
    enough = math.ceil(2 * system.users * system.channel.taps / system.used_tones)
    frames = system.sample(
        max(8, round(effort * 12)),
        link.snr_db,
        generator,
        pilots=max(rng.choice([1, 2, 4]), enough),
        symbols_per_channel=rng.choice([1, 4, 12]),
    )
    assert frames.pilot_q is not None and frames.pilots is not None
    sounded, step = (frames.pilot_q, frames.pilots, frames.noise_var[:, 0]), frames.adc_step[:, 0]
    result = omod.receiver(**prior, **link.options())(frames.q, *sounded, adc_step=step)
    estimate = omod.estimate_channel(*sounded, **prior, adc_bits=system.adc_bits, adc_step=step)
    h, _, noise = estimate
    ep = omod.detector("ep", **link.options())
    alone = ep(frames.q, h[:, None], noise[:, None], adc_step=frames.adc_step)
    faults = judge(link, frames, result, {"ep on the pilots' estimate": alone}, OVER_SIMPLER)
    for name, found in (("the receiver", result), ("estimate_channel", estimate)):
        error = link.on_data_tones((found.h - frames.h[:, 0])[..., None]).abs().square().mean()
        # Where signs hide the antennas' gains, error_var assumes that they fade fully.
        if not 0.2 < (ratio := error / found.error_var.mean()) < 2.5:
            faults.append(f"the error of {name} is {ratio:.2g} times its error_var")
    return faults


class Check(NamedTuple):
    draw: Callable[[random.Random], Link]
    faults: Callable[[Link, torch.Generator, float], list[str]]


CHECKS = {
    "detector": Check(
        lambda rng: any_link(rng, [1, 1, 1, 2, 4, 7, 12, 16, 50, 64, 128]), against_simpler
    ),
    "exact": Check(small_link, against_exact),
    "receiver": Check(lambda rng: any_link(rng, [16, 50, 64, 64, 128]), against_pilots_alone),
}


def examine(check: str, seed: int, index: int, effort: float = 1.0) -> Finding:
    """Draw link `index` of this seed, and judge it. A numerical failure counts as a fault."""
    rng = random.Random(f"{check} {seed} {index}")
    link, generator = CHECKS[check].draw(rng), torch.Generator().manual_seed(rng.getrandbits(32))
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return Finding(str(link), CHECKS[check].faults(link, generator, effort))
        except (ArithmeticError, RuntimeError) as error:
            return Finding(str(link), [f"{type(error).__name__}: {' '.join(str(error).split())}"])


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=CHECKS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--links", type=int, default=40)
    parser.add_argument("--effort", type=float, default=1.0)
    given, failed = parser.parse_args(arguments), 0
    for index in range(given.links):
        link, faults = examine(given.check, given.seed, index, given.effort)
        print(f"{index:3} {link:70} {'; '.join(faults) or 'holds'}", flush=True)
        failed += bool(faults)
    print(f"{failed} of {given.links} links have a fault")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
