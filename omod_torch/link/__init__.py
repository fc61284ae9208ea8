"""What happens to the signal: constellation, channel, OFDM and ADC."""

from omod_torch.link.channels import Channel, Multipath, Rayleigh, StoredChannels
from omod_torch.link.constellation import Constellation
from omod_torch.link.system import Frames, System
from omod_torch.link.tones import centre_tones

__all__ = [
    "Channel",
    "Constellation",
    "Frames",
    "Multipath",
    "Rayleigh",
    "StoredChannels",
    "System",
    "centre_tones",
]
