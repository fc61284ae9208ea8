"""What happens to the signal: constellation, channel, OFDM, ADC and the hardware's faults."""

from omod_torch.link.channels import Channel, Clustered, Mixed, Multipath, Rayleigh
from omod_torch.link.constellation import Alphabet, Constellation, Psk, alphabet
from omod_torch.link.grid import ResourceGrid, centre_tones, same_tones, tone_mask
from omod_torch.link.impairments import Impairments
from omod_torch.link.random import Device, complex_normal, stream, uniform
from omod_torch.link.stored import StoredChannels, StoredUsers
from omod_torch.link.system import Frames, System
