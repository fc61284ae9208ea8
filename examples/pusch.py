"""A 5G PUSCH slot through one-bit ADCs, received from its own DMRS.

python -m examples.pusch [--slots 20] [--plot pusch.png]

Sionna makes the slot and decodes the transport blocks. Its own receiver, least squares and LMMSE,
gets the same signs, and the unquantized samples too.
"""

import argparse
import math
from collections.abc import Sequence
from typing import Any

import torch
from matplotlib.figure import Figure
from sionna.phy import config, nr
from torch import Tensor

import omod_torch as omod
from omod_torch.sionna import ThreeGpp, bits_to_sionna, symbols_from_sionna

ANTENNAS, USERS, BLOCKS, QAM = 64, 4, 20, 64
SUBCARRIERS, CHANNEL, FIRST_PATH = 12 * BLOCKS, ThreeGpp("umi", gain=1.0), 4
RECEIVERS = ("ours, one bit", "Sionna, one bit", "Sionna, unquantized")


def user(port: int) -> Any:
    """64-QAM at the rate 0.55, with two DMRS symbols that carry no data."""
    settings = nr.PUSCHConfig()
    settings.carrier.subcarrier_spacing, settings.carrier.n_size_grid = 30, BLOCKS
    settings.dmrs.dmrs_port_set, settings.dmrs.additional_position = [port], 1
    settings.tb.mcs_index, settings.n_rnti = 20, port + 1
    return settings


class Link:
    def __init__(self) -> None:
        config.device = "cpu"
        users = [user(port) for port in range(USERS)]
        self.transmitter = nr.PUSCHTransmitter(users)
        self.theirs = nr.PUSCHReceiver(self.transmitter)
        self.decoder = nr.TBDecoder(self.transmitter._tb_encoder)
        self.dmrs = list(users[0].dmrs_symbol_indices)
        self.data = [symbol for symbol in range(14) if symbol not in self.dmrs]
        # Our symbols have the energy 42, so the channel that they see has the gain 1 / 42.
        gain = CHANNEL.gain / omod.Constellation(QAM).energy
        self.ours = omod.receiver(QAM, taps=CHANNEL.taps, gain=gain, pilot_symbols=self.dmrs)

    def block_errors(self, snr_db: float, seed: int) -> list[int]:
        """Of each of `RECEIVERS`, in one slot."""
        config.seed, generator = seed, torch.Generator().manual_seed(seed)
        grid, message = self.transmitter(1)  # [1, users, 1, 14, W], on centred subcarriers
        grid, noise_var = grid[:, :, 0].transpose(1, 2), USERS * 10 ** (-snr_db / 10)
        h = torch.fft.fft(CHANNEL(1, ANTENNAS, USERS, SUBCARRIERS, generator), SUBCARRIERS)
        tones = torch.einsum("bmnw,btnw->btmw", h, torch.fft.ifftshift(grid, dim=-1))
        noise = torch.randn(tones.shape, dtype=tones.dtype, generator=generator)
        samples = torch.fft.ifft(tones, norm="ortho") + math.sqrt(noise_var) * noise
        q = omod.signs(samples)

        pilots = symbols_from_sionna(grid[:, self.dmrs], QAM)
        result = self.ours(q[:, self.data], q[:, self.dmrs], pilots, noise_var)
        found = [self.decoder(bits_to_sionna(result.llr).transpose(1, 2).flatten(2))[0]]
        # Bussgang's scale and distortion give a linear receiver its best chance on the signs.
        power = USERS * CHANNEL.gain + noise_var
        found.append(
            self.linear(q * math.sqrt(math.pi * power / 4), noise_var + (math.pi / 2 - 1) * power)
        )
        found.append(self.linear(samples, noise_var))
        return [int((bits != message).any(-1).sum()) for bits in found]

    def linear(self, samples: Tensor, noise_var: float) -> Tensor:
        samples = samples.roll(-FIRST_PATH, -1)  # its estimator expects the first path at 0
        tones = torch.fft.fftshift(torch.fft.fft(samples, norm="ortho"), dim=-1)
        return self.theirs(tones.transpose(1, 2)[:, None], noise_var)


def run(snrs: Sequence[float], slots: int) -> Tensor:
    """Block errors `[SNRs, receivers]`, each in `slots` · USERS blocks."""
    link = Link()
    return torch.tensor(
        [[link.block_errors(snr, seed) for seed in range(slots)] for snr in snrs]
    ).sum(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=20)
    parser.add_argument("--snr-db", type=float, nargs="+", default=list(range(0, 17, 2)))
    parser.add_argument("--plot", default="pusch.png")
    given = parser.parse_args()
    errors, blocks = run(given.snr_db, given.slots), given.slots * USERS
    axes = (figure := Figure(figsize=(6, 4), layout="constrained")).subplots()
    print(f"Block errors in {blocks} blocks, at {given.snr_db} dB")
    for name, counts, marker in zip(RECEIVERS, errors.T, "os^", strict=True):
        print(f"{name:20}", *(f"{count:4}" for count in counts.tolist()))
        rates = (counts / blocks).where(counts > 0, torch.nan)
        axes.semilogy(given.snr_db, rates, marker=marker, label=name)
    axes.set(xlabel="SNR at the antenna (dB)", ylabel="block error rate")
    axes.set_title(f"PUSCH, {QAM}-QAM, {ANTENNAS} antennas, {USERS} users, UMi")
    axes.grid(which="both", alpha=0.3)
    axes.legend()
    figure.savefig(given.plot, dpi=120)


if __name__ == "__main__":
    main()
