"""What the speed benchmark times. Each job runs on any release that has what it calls."""

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import torch

import omod_torch as omod
from benchmarks.plain import plain_one_tone
from omod_torch import sionna

SYSTEM, SNR_DB = omod.System(128, 10, 256, 16), 5.0
Job = Callable[[], Any]


class Jobs:
    """`jobs[name, size]` is a call that works on `size` frames, or on as many slots."""

    def __init__(self, device: str) -> None:
        for warning in (omod.OutsideTrainingWarning, omod.MismatchWarning):
            warnings.simplefilter("ignore", warning)  # only the time matters here
        self.device, self.generator = device, torch.Generator(device).manual_seed(2026)
        self.pool = SYSTEM.sample(96 if device == "cpu" else 1024, SNR_DB, self.generator)

    def detector(self, name: str, **options: Any) -> Any:
        if name in ("diem", "deep_amp"):
            return omod.load(f"{name}_16qam_128x10", device=self.device, **options)
        return omod.detector(name, 16, **options).to(self.device)

    def in_turn(self, function: Callable[..., Any], size: int, *tensors: Any) -> Job:
        """Each call takes the next frames of a pool that is larger than any cache."""
        starts = range(0, len(tensors[0]) - size + 1, size)
        parts = itertools.cycle([[x[start : start + size] for x in tensors] for start in starts])
        return lambda: function(*next(parts))

    def detection(self, detector: Callable[..., Any], size: int, frames: Any = None) -> Job:
        frames = frames or self.pool
        noise_var = float(frames.noise_var.flatten()[0])
        return self.in_turn(lambda q, h: detector(q, h, noise_var), size, frames.q, frames.h)

    def training(self, model: Any, size: int) -> Job:
        """Drawing, the forward and backward passes and Adam, on as many tones as training takes."""
        system, model = omod.System(128, 10, 64, 16), model.to(self.device)
        optimizer = torch.optim.Adam(model.parameters(), 1e-6)

        def step() -> None:
            frames = system.sample(size, SNR_DB, self.generator)
            result = model(frames.q, frames.h, frames.noise_var)
            optimizer.zero_grad()
            torch.view_as_real(result.estimate - frames.symbols).square().mean().backward()
            optimizer.step()

        return step

    def __getitem__(self, key: tuple[str, int]) -> Job:
        (name, size), draw = (
            key,
            functools.partial(SYSTEM.sample, snr_db=SNR_DB, generator=self.generator),
        )
        if name.startswith("train_"):
            network, backend = (
                omod.DeepAMP if "amp" in name else omod.DIEM,
                "portable" if "port" in name else "auto",
            )
            return self.training(network(16, backend=backend), size)
        if name == "evaluate":
            plan: Any = {
                "max_frames": size,
                "target_errors": None,
                "device": self.device,
                "progress": False,
            }
            return functools.partial(
                omod.evaluate, self.detector("deep_amp"), SYSTEM, snr_db=SNR_DB, **plan
            )
        if " " in name:  # a detector, and the size of a link of Rayleigh taps
            kind, *link = name.split()
            antennas, users, tones = map(int, link)
            system = omod.System(antennas, users, tones, 16, channel=omod.Rayleigh(min(tones, 16)))
            detector = plain_one_tone if kind == "plain" else self.detector(kind)
            return self.detection(detector, size, system.sample(size, 10.0, self.generator))
        if name.endswith("_thresholds"):
            system = omod.System(128, 10, 256, 16, thresholds=0.25)
            f = system.sample(len(self.pool.q), SNR_DB, self.generator)
            model, noise_var = (
                self.detector(name.removesuffix("_thresholds")),
                float(f.noise_var[0]),
            )
            return self.in_turn(
                lambda q, h, t: model(q, h, noise_var, thresholds=t), size, f.q, f.h, f.thresholds
            )
        if name == "portable":
            return self.detection(self.detector("diem", backend="portable"), size)
        if name == "alone":
            return self.detection(self.detector("diem"), size)
        if name == "shared":
            return self.detection(self.detector("deep_amp"), size, draw(16, symbols_per_channel=14))
        if name == "small":
            frames = omod.System(32, 2, 64, 16).sample(8, SNR_DB, self.generator)
            return self.detection(self.detector("diem"), size, frames)
        if name == "estimate":
            frames = draw(16, pilots=16)
            estimate = functools.partial(omod.estimate_channel, taps=16, gain=16.0)
            return self.in_turn(estimate, size, frames.pilot_q, frames.pilots, frames.noise_var)
        if name == "slot":
            frames, receiver = (
                draw(max(8, size), pilots=1, symbols_per_channel=13),
                omod.receiver(16, taps=16, gain=16.0),
            )
            return self.in_turn(
                receiver.to(self.device),
                size,
                frames.q,
                frames.pilot_q,
                frames.pilots,
                frames.noise_var[:, 0],
            )
        if name in ("cdl_c", "umi"):
            system = omod.System(128, 10, 256, 16, channel=sionna.ThreeGpp(name))
            return functools.partial(system.sample, size, SNR_DB, self.generator)
        if name == "ldpc":
            code = sionna.Ldpc(1024, 4, rate=0.75)
            message = torch.rand(32, 10, code.k, generator=torch.Generator().manual_seed(0)) < 0.5
            frames = SYSTEM.sample(
                32, -4.0, self.generator, bits=code.encode(message).view(32, 10, 256, 4)
            )
            llr = self.detector("ep")(frames.q, frames.h, frames.noise_var).llr
            return self.in_turn(code.decode, size, llr.flatten(-2))
        if name == "sample":
            return functools.partial(draw, size)
        return self.detection(self.detector(name), size)
