"""The links and models of `data/v2/results.npz`, which release 0.2 wrote by running this file.

The results are those of the portable path in complex128, rounded to single precision. Frames that
were suspect have NaN for their LLRs.
"""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from earlier_ep_layer import HandMadeEP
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
PROGRAMS = {"own_network": OwnNetwork, "hand_made_ep": HandMadeEP}
STARTS = {"log_step": -0.9, "trust": 0.1, "logit_damping": -1.4, "logit_least": -4.5}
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
        return omod.load(DATA / name if "/" in name else name, **options)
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


def draw(link, generator):
    taps, faults = min(TAPS, link.subcarriers), {"stuck": 1, "inverted": 1, "offset": 0.3}
    system = omod.System(
        ANTENNAS,
        USERS,
        link.subcarriers,
        16,
        channel=omod.Clustered(taps, sector=6.0, gain=16.0)
        if link.clustered
        else omod.Rayleigh(taps, gain=16.0),
        impairments=omod.Impairments(12.0, **faults) if link.faulty else None,
        **link.options(),
    )
    frames = system.sample(
        len(link.snr_db), link.snr_db, generator, symbols_per_channel=link.symbols_per_channel
    )
    inputs = {"q": frames.q, "taps": torch.fft.ifft(frames.h)[..., :taps]}
    inputs["noise_var"] = frames.noise_var
    if link.adc_bits > 1:
        inputs["adc_step"] = frames.adc_step
    if link.prior:
        noise = torch.randn(frames.bits.shape, generator=generator)
        inputs["prior_llr"] = 2.0 * (2 * frames.bits - 1) + 2.0 * noise
    return {key: value.numpy() for key, value in inputs.items()}


def write():
    stored = {}
    for seed, (name, link) in enumerate(LINKS.items()):
        inputs = draw(link, torch.Generator().manual_seed(seed))
        stored |= {f"{name}:{key}": value for key, value in inputs.items()}
    for link in LINKS:
        results = [detect(m, link, stored, torch.complex128) for m in models_on(link)]
        estimate, bits, llr, suspect = (
            torch.stack([getattr(result, key) for result in results])
            for key in ("estimate", "bits", "llr", "suspect")
        )
        stored[f"{link}:models"] = np.array(models_on(link))
        stored[f"{link}:estimate"], stored[f"{link}:bits"] = estimate.cfloat().numpy(), bits.numpy()
        llr[suspect] = torch.nan
        stored[f"{link}:llr"] = llr.float().numpy()
    with RESULTS.open("xb") as file:
        np.savez_compressed(file, **stored)


def models_on(link):
    return [model for model, other in CASES if other == link]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write()
