"""Our detector inside a coded OFDM link made of Sionna's blocks: python -m examples.sionna_link"""

import torch
from sionna.phy import config
from sionna.phy.channel import AWGN
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.ofdm import OFDMModulator

import omod_torch as omod
from omod_torch.sionna import bits_to_sionna, channel_from_sionna

FRAMES, ANTENNAS, USERS, SUBCARRIERS, TAPS, PREFIX = 4, 64, 4, 128, 8, 16


def run(snr_db: float) -> tuple[int, int]:
    """The number of wrong information bits, and of all."""
    config.device, config.seed = "cpu", 1
    encoder = LDPC5GEncoder(k=2 * SUBCARRIERS, n=4 * SUBCARRIERS)
    message = BinarySource()([FRAMES, USERS, 2 * SUBCARRIERS])
    symbols = Mapper("qam", 4)(encoder(message))  # unit energy, on centred subcarriers
    sent = OFDMModulator(PREFIX)(symbols[:, :, None])

    taps = torch.randn(FRAMES, ANTENNAS, USERS, TAPS, dtype=torch.complex64) / TAPS**0.5
    no = USERS * 10 ** (-snr_db / 10)
    echoes = (taps[..., k] @ sent[..., PREFIX - k : PREFIX - k + SUBCARRIERS] for k in range(TAPS))
    received = AWGN()(sum(echoes), no)  # the cyclic prefix is already cut
    h_sionna = torch.fft.fftshift(torch.fft.fft(taps, SUBCARRIERS), dim=-1)

    detector = omod.detector("ep", qam=16)
    result = detector(omod.signs(received), channel_from_sionna(h_sionna, qam=16), no)
    assert result.llr is not None
    decoded = LDPC5GDecoder(encoder)(bits_to_sionna(result.llr))
    return int((decoded != message).sum()), message.numel()


if __name__ == "__main__":
    print("{} errors in {} information bits".format(*run(snr_db=3.0)))
