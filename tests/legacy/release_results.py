"""The links and models of `data/v2/results.npz`, which release 0.2 wrote.

The results are those of the portable path in complex128, rounded to single precision. Frames that
were suspect have NaN for their LLRs.
"""

from pathlib import Path
from typing import NamedTuple

import torch
from earlier_own_network import OwnNetwork

import omod_torch as omod

DATA = Path(__file__).resolve().parent.parent / "data"
RESULTS = DATA / "v2" / "results.npz"
ANTENNAS, USERS, TAPS = 40, 3, 4


class Link(NamedTuple):
    subcarriers: int
    snr_db: list[float]
    """One for each channel."""
    adc_bits: int = 1
    used_tones: int | None = None
    faulty: bool = False
    clustered: bool = False
    symbols_per_channel: int | None = None
    prior: bool = False

    def options(self):
        tones = self.used_tones and omod.centre_tones(self.used_tones, self.subcarriers)
        return {"adc_bits": self.adc_bits, "data_tones": tones}


LINKS = {
    "one_tone": Link(1, [-15, -10, -5, 0, 5, 10, 15, 25]),
    "one_tone_3_bits": Link(1, [-20, -15, -15, -10, -10, -5, -5, 0, 5, 10], adc_bits=3),
    "four_tones": Link(4, [-5, 5, 20]),
    "wide": Link(32, [-3, 20]),
    "wide_3_bits": Link(32, [-6], adc_bits=3),
    "guard_tones": Link(32, [3], used_tones=24),
    "faulty_antennas": Link(32, [0, 10], faulty=True),
    "clustered_users": Link(32, [8], clustered=True),
    "shared_channel": Link(16, [3], symbols_per_channel=3),
    "prior_llr": Link(16, [-5, 3], prior=True),
}
PROGRAMS = {"own_network": OwnNetwork}
STARTS = {"log_step": -0.9, "trust": 0.1}
ON_EVERY_LINK = [
    "diem_16qam_128x10",
    "deep_amp_16qam_128x10",
    *(f"{v}/{name}.safetensors" for v in ("v1", "v2") for name in ("diem", "deep_amp")),
    *PROGRAMS,
]
# These hold DIEMs of the same revisions as the files above.
OTHERS = [
    f"{v}/{name}" for v in ("v1", "v2") for name in ("bundle.safetensors", "training/last.ckpt")
]
CASES = [(model, link) for model in ON_EVERY_LINK for link in LINKS]
CASES += [(model, link) for model in OTHERS for link in ("one_tone", "four_tones", "prior_llr")]


def build(name, **options):
    if name not in PROGRAMS:
        return omod.load(DATA / (name if "/" in name else f"v2/{name}.safetensors"), **options)
    model = PROGRAMS[name](16, layers=4, **options).eval().requires_grad_(False)
    for key, weights in model.named_parameters():
        wave = torch.arange(weights.numel(), dtype=torch.float64).add(1).sin().view_as(weights)
        weights.copy_(0.3 * wave + STARTS.get(key, 0.0))
    return model


def detect(name, link, stored, dtype):
    """The result of the model `name`, on the inputs that are `stored` for `link`."""
    given = {
        key: torch.from_numpy(stored[f"{link}:{key}"])
        for key in ("q", "taps", "noise_var", "adc_step", "prior_llr")
        if f"{link}:{key}" in stored
    }
    h = torch.fft.fft(given.pop("taps").to(torch.complex128), LINKS[link].subcarriers)
    model = build(name, **LINKS[link].options())
    if name in PROGRAMS:
        model.to(dtype.to_real())
    return model(given.pop("q").to(dtype), h.to(dtype), given.pop("noise_var"), **given)
