"""What only earlier releases need: revisions of networks, and names that have moved.

Nothing else in the package imports from here.
"""

from omod_torch.legacy import deep_amp_1, deep_amp_2, diem_1, kit, moved  # noqa: F401


def install() -> None:
    """Put the earlier names in place, once the rest of the package is loaded."""
    kit.install()
    moved.install()
