"""Sionna 2, imported on first use and run on our random numbers."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

import torch

from omod_torch.guards import optional


@contextmanager
def usual_settings(device: str = "cpu") -> Iterator[None]:
    """Sionna, and what works on its results, expects no autocast and the CPU as default device."""
    home = torch.device("cpu") if torch.get_default_device().type != "cpu" else nullcontext()
    plain = torch.autocast(device, enabled=False) if device in ("cpu", "cuda") else nullcontext()
    with plain, home:
        yield


@cache
def load_phy() -> Any:
    # With a driver that is too old, torch counts a GPU that it cannot use.
    gpus = range(torch.cuda.device_count() if torch.cuda.is_available() else 0)
    # Importing Sionna reseeds torch's generators, those of the GPUs too.
    with torch.random.fork_rng(devices=gpus), usual_settings():
        return optional("sionna.phy", "A 3GPP channel or an LDPC code", "sionna-no-rt")


@contextmanager
def seeded(generator: torch.Generator) -> Iterator[Any]:
    """Run Sionna on randomness from `generator`, and leave its global generator as it was."""
    phy = load_phy()
    seed = int(torch.randint(2**31, (), generator=generator, device=generator.device))
    shared = phy.config.torch_rng("cpu")
    state = shared.get_state()
    with torch.random.fork_rng(devices=[]), usual_settings():
        torch.default_generator.manual_seed(seed + 2**31)
        shared.manual_seed(seed)
        try:
            yield phy
        finally:
            shared.set_state(state)
