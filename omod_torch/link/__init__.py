"""What happens to the signal: constellation, channel, OFDM, ADC and the hardware's faults."""

from omod_torch.link.channels import Channel, Clustered, Mixed, Multipath, Rayleigh
from omod_torch.link.constellation import Constellation, Psk
from omod_torch.link.impairments import Impairments
from omod_torch.link.stored import StoredChannels, StoredUsers
from omod_torch.link.system import Frames, System
from omod_torch.link.tones import centre_tones

__all__ = [
    "Channel",
    "Clustered",
    "Constellation",
    "Frames",
    "Impairments",
    "Mixed",
    "Multipath",
    "Psk",
    "Rayleigh",
    "StoredChannels",
    "StoredUsers",
    "System",
    "centre_tones",
]
