"""Values that more than one command takes."""

from collections.abc import Sequence


def pairs(option: str, items: Sequence[str]) -> dict[str, str]:
    """`NAME=VALUE` items as a dict."""
    if wrong := [item for item in items if "=" not in item]:
        raise ValueError(f"{option} takes NAME=VALUE, got {wrong[0]!r}")
    return dict(item.split("=", 1) for item in items)
