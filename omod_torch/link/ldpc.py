"""The 5G LDPC code."""

from torch import Tensor

from omod_torch.guards.arguments import integer, number
from omod_torch.link.sionna import load_phy


class Ldpc:
    """Sionna's 5G LDPC codec, for codewords of `n` bits that carry `rate · n`. Runs on the CPU."""

    def __init__(
        self, n: int, bits_per_symbol: int, rate: float = 0.5, iterations: int = 20
    ) -> None:
        self.k = round(n * number("code.rate", rate, 0, above=True))
        ldpc = load_phy().fec.ldpc
        try:
            self._encoder = ldpc.LDPC5GEncoder(
                self.k, n, bits_per_symbol, precision="single", device="cpu"
            )
        except ValueError as error:
            raise ValueError(
                f"5G LDPC has no code of {self.k} bits in {n}: {error} Change code.rate."
            ) from error
        iterations = integer("code.iterations", iterations)
        self._decoder = ldpc.LDPC5GDecoder(
            self._encoder, num_iter=iterations, precision="single", device="cpu"
        )

    def encode(self, bits: Tensor) -> Tensor:
        return self._encoder(bits.float().cpu())

    def decode(self, llr: Tensor) -> Tensor:
        return self._decoder(llr.float().cpu())
