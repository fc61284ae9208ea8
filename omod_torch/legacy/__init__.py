"""What only earlier releases need: revisions of networks, and names that have moved."""

from omod_torch.legacy import deep_amp_1, deep_amp_2, diem_1, kit, moved  # noqa: F401

kit.install()
moved.install()
