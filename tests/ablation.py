"""Run a small seeded link with a constant as it is, and at a value that takes its effect away."""

import functools
import importlib
import sys
import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from helpers import draw

import omod_torch as omod


class Outcome(NamedTuple):
    """Less is better, in each field."""

    errors: float
    dishonesty: float
    """The factor between the errors and those that the LLRs predict."""
    suspect: float
    trusted: float
    iterations: float
    warnings: float
    silence: float
    """1 if nothing was warned of."""
    channel_error: float = 0.0
    channel_dishonesty: float = 1.0
    """The factor between that error and the stated one."""
    tracked: float = 0.0
    """1 if the channel was taken to move."""


def factor(a, b):
    return max(a / b, b / a)


@dataclass(frozen=True, eq=False)
class Link:
    """What a detector is run on."""

    size: tuple[int, int, int]
    qam: int
    snr_db: float
    count: int
    channel: Any = omod.Rayleigh(1)
    bits: int = 1
    faults: dict = field(default_factory=dict)
    system: dict = field(default_factory=dict)
    sample: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    detector: str = "ep"
    mistake: Any = None
    """Changes h before the detector gets it."""
    seed: int = 0

    def frames(self, **sample):
        impairments = omod.Impairments(**self.faults) if self.faults else None
        system = {"channel": self.channel, "adc_bits": self.bits, "impairments": impairments}
        given = self.count, self.snr_db, self.size, self.qam, self.seed, sample | self.sample
        return draw(*given, **system, **self.system)

    def told(self):
        common = {"adc_bits": self.bits, "data_tones": self.system.get("data_tones")}
        return common | {"backend": "portable"} | self.options  # kernels would keep old constants

    def run(self):
        f, detector = self.frames(), omod.detector(self.detector, self.qam, **self.told())
        h = self.mistake(f.h) if self.mistake else f.h
        return f, detector(f.q, h, f.noise_var, adc_step=f.adc_step), {}

    def outcome(self):
        with warnings.catch_warnings(record=True) as caught, torch.no_grad():
            warnings.simplefilter("always")
            frames, result, more = self.run()
        tones = self.system.get("data_tones", slice(None))
        errors = float((result.bits != frames.bits).sum())
        predicted = errors
        if result.llr is not None:
            predicted = float((-result.llr[..., tones, :].abs()).sigmoid().sum())
        found = Outcome(
            errors,
            factor(errors + 10, predicted + 10),
            float(result.suspect.sum()),
            float((~result.suspect).sum()),
            float(result.iterations.float().mean()),
            len(caught),
            float(not caught),
        )
        return found._replace(**more)


def channel_errors(found, frames):
    error = float((found.h - frames.h.mean(1)).abs().square().mean())
    stated = float(found.error_var.mean())
    return {"channel_error": error, "channel_dishonesty": factor(error, stated)}


class Slots(Link):
    """What the receiver is run on."""

    def run(self):
        f = self.frames(pilots=2, symbols_per_channel=6)
        options = {"taps": self.channel.taps, "gain": self.channel.gain} | self.told()
        noise_var = f.noise_var[:, 0] if options.pop("stated", True) else None
        result = omod.receiver(self.qam, **options)(
            f.q, f.pilot_q, f.pilots, noise_var, adc_step=f.adc_step[:, 0]
        )
        return f, result, channel_errors(result, f) | {"tracked": result.h_by_symbol.shape[1] > 1}


class Streams(Link):
    """What `from_stream` is run on. A slot that it misses counts as wrong in every bit."""

    def run(self):
        impairments = omod.Impairments(**self.faults) if self.faults else None
        link = {"channel": self.channel, "impairments": impairments} | self.system
        system = omod.System(*self.size, self.qam, **link)
        slot = {"symbols": 8, "cyclic_prefix": self.size[2] // 4}
        generator = torch.Generator().manual_seed(self.seed)
        air = system.sample_stream(self.count, self.snr_db, generator, **slot | self.sample)
        options = {"taps": self.channel.taps, "gain": self.channel.gain, "prior": None}
        result = omod.receiver(self.qam, **options).from_stream(air.q, air.pilots, **slot)
        if len(result.bits) != len(air.bits):
            result.bits = 1 - air.bits
        return air, result, {}


class Pilots(Link):
    """What `estimate_channel` is run on, for `bussgang`. Iterations are the estimator's."""

    def run(self):
        f, told = self.frames(pilots=2, symbols_per_channel=1), {"adc_bits": self.bits}
        options = {"taps": self.channel.taps, "gain": self.channel.gain} | told | self.options
        steps, calls = omod.steps.ep, []
        iterate, steps.iterate = steps.iterate, lambda *a: calls.append(1) or iterate(*a)
        try:
            found = omod.estimate_channel(
                f.pilot_q, f.pilots, f.noise_var[:, 0], adc_step=f.adc_step[:, 0], **options
            )
        finally:
            steps.iterate = iterate
        detector = omod.detector(
            "bussgang", self.qam, **told, check_inputs=False, backend="portable"
        )
        result = detector(f.q, found.h[:, None], found.noise_var[:, None], adc_step=f.adc_step)
        return f, result, channel_errors(found, f) | {"iterations": len(calls) / self.count}


def neutralise(monkeypatch, constant, value):
    """Set `package.module.NAME`, or a field of it, there and wherever it was imported."""
    package, module, name, *inner = constant.split(".")
    old = getattr(importlib.import_module(f"omod_torch.{package}.{module}"), name)
    if isinstance(old, type):
        monkeypatch.setattr(old, inner[0], value)
        return
    new = old._replace(**{inner[0]: value}) if inner else value
    for path, holder in list(sys.modules.items()):
        if path.startswith("omod_torch.") and vars(holder).get(name) is old:
            monkeypatch.setattr(holder, name, new)


as_it_is = functools.cache(Link.outcome)

CLEARLY = {"errors": (1.15, 10), "suspect": (1.5, 3), "trusted": (1.5, 3), "iterations": (1.15, 0)}
"""A factor and a margin, by which a measure must rise; by default 1.15 and none."""


def is_worse(measure, before, after):
    times, margin = CLEARLY.get(measure, (1.15, 0))
    return not getattr(after, measure) <= times * getattr(before, measure) + margin


def check(monkeypatch, constant, neutral, link, measure):
    before = as_it_is(link)
    for name in constant.split():
        neutralise(monkeypatch, name, neutral)
    after = link.outcome()
    assert is_worse(measure, before, after), f"{before} became {after}"
