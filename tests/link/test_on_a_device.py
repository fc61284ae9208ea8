"""A seed gives the same frames on every device, and only its random numbers are copied there."""

import pytest
import torch
from emulated import PLACE, Device
from helpers import draw, seeded

import omod_torch as omod
from omod_torch import sionna
from omod_torch.link import StoredUsers


class OnTheCpu(omod.Multipath):
    def __call__(self, frames, antennas, users, subcarriers, generator):
        taps = super().__call__(frames, antennas, users, subcarriers, generator)
        return torch.from_numpy(taps.numpy())


CHANNELS = {
    "multipath": omod.Multipath(4),
    "moving": omod.Multipath(4, speed=90),
    "rayleigh": omod.Rayleigh(3, [0, -3, -6], speed=90),
    "mixed": omod.Mixed([OnTheCpu(4), omod.Clustered(), omod.Rayleigh(2)], user_spread_db=(0, 9)),
    "stored": StoredUsers(omod.Rayleigh(2)(5, 9, 1, 16, seeded())[:, :, 0]),
    "3gpp": sionna.ThreeGpp("cdl_c", speed=30),
}
LINKS = [
    {"qam": "8psk", "user_powers_db": [0, -3], "impairments": omod.Impairments(9, 0.1, 1, 1, 0.1)},
    {"adc_bits": 3, "data_tones": omod.centre_tones(12, 16), "frequency_offset": 0.1},
    {"impairments": omod.Impairments(carrier_offset=0.1, user_delay=1.5)},
]


@pytest.mark.parametrize("channel", CHANNELS)
def test_the_frames_are_those_of_the_cpu(channel):
    for link, slot in zip(LINKS, ({}, {"pilots": 2, "symbols_per_channel": 2}, {}), strict=True):
        link = link | {"size": (9, 2, 16), "channel": CHANNELS[channel]}
        expected = draw(4, (0, 10), sample=slot, **link)
        with Device() as device:
            found = draw(4, (0, 10), sample=slot | {"device": device.name}, **link)
            assert {x.device for x in vars(found).values() if x is not None} == {PLACE}
            torch.testing.assert_close(vars(found.to("cpu")), vars(expected), atol=1e-4, rtol=1e-4)


def test_only_the_random_numbers_are_copied_and_nobody_waits():
    noise, bits, paths = 8 * 128 * 256, 4 * 10 * 256, 12 * 4 * 10 * 16
    with Device() as device:
        draw(1, size=(128, 10, 256), sample={"device": device.name})
    assert noise <= device.uploaded <= noise + bits + paths + 4
    assert device.waits == 0 and device.largest_on_cpu == noise / 4


def test_the_code_runs_where_its_input_lies():
    code = sionna.Ldpc(256, 4, 0.5, iterations=4)
    message = torch.randint(2, (4, code.k), generator=seeded())
    noise = torch.randn(4, 256, generator=seeded()) * torch.tensor([[0.5], [1], [3], [4]])
    expected = code.advance(4 * code.encode(message) - 2 + noise)
    assert expected.valid.tolist() == [True, True, False, False]
    with Device() as device:
        found = code.advance(4 * code.encode(message.to(PLACE)) - 2 + noise.to(PLACE))
        assert device.downloaded == 0 and found.message.device == PLACE
        torch.testing.assert_close([x.cpu() for x in found[:3]], list(expected[:3]))
