"""Values that more than one command takes."""

import os
from collections.abc import Sequence

import torch


def pairs(option: str, items: Sequence[str]) -> dict[str, str]:
    """`NAME=VALUE` items as a dict."""
    if wrong := [item for item in items if "=" not in item]:
        raise ValueError(f"{option} takes NAME=VALUE, got {wrong[0]!r}")
    return dict(item.split("=", 1) for item in items)


def device_from(name: str) -> str:
    """`name`, once it is known to exist. Under torchrun, `cuda` is each rank's own GPU."""
    if name == "cuda" and "LOCAL_RANK" in os.environ:
        name = f"cuda:{os.environ['LOCAL_RANK']}"
    try:
        torch.zeros(1, device=name).item()
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"The device {name!r} is not available ({error}): use cpu") from error
    return name
