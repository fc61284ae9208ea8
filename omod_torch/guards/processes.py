"""Which process this is, and which device it may use."""

import os

import torch


def device_from(name: str) -> str:
    """`name`, once it is known to exist. Under torchrun, `cuda` is each rank's own GPU."""
    if name == "cuda" and "LOCAL_RANK" in os.environ:
        name = f"cuda:{os.environ['LOCAL_RANK']}"
    try:
        torch.zeros(1, device=name).item()
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"The device {name!r} is not available ({error}): use cpu") from error
    return name


def is_first_process() -> bool:
    """Whether this is rank 0 under torchrun, Slurm or Lightning's own launcher."""
    names = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    return all(os.environ.get(name, "0") == "0" for name in names)
