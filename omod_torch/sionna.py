"""The public names that work with Sionna 2: conversions, 3GPP channels and the 5G LDPC code."""

from omod_torch.link.ldpc import Ldpc
from omod_torch.link.sionna import (
    bits_from_sionna,
    bits_to_sionna,
    channel_from_sionna,
    channel_to_sionna,
    symbols_from_sionna,
    symbols_to_sionna,
)
from omod_torch.link.three_gpp import ThreeGpp

__all__ = [
    "Ldpc",
    "ThreeGpp",
    "bits_from_sionna",
    "bits_to_sionna",
    "channel_from_sionna",
    "channel_to_sionna",
    "symbols_from_sionna",
    "symbols_to_sionna",
]
