"""DIEM in fixed point, trained for its word length.

    python -m examples.fixed_point

trains one network for each word length, and draws their BER in fixed_point.png.
"""

from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

import omod_torch as omod
from omod_torch.unfolding import Math, Prepared, Problem, Real, Unconditioned, Weights

LINK, SNR_DB = omod.System(64, 5, 64, 16), 5.0
WORDS, STEPS, FRAMES = (3, 4, 5, 6, 8), 300, 400


def fixed(xp: Math, x: Real, *, bits: int, top: float) -> Real:
    """`x` in a signed word that spans ±`top`. The rounding passes gradients straight through."""
    unit = top / 2 ** (bits - 1)
    return xp.round(xp.clamp_max(xp.clamp_min(x, -top), top - unit) / unit) * unit


def score(xp: Math, z: Real, q: Real, sigma: Real, floor: Real, *, bits: int) -> Real:
    """ψ as a table, whose address and entries are words."""
    address = fixed(xp, q * z / sigma, bits=bits, top=4.0)
    return q * fixed(xp, xp.psi(address, floor), bits=bits, top=4.0)


class Rounded(Unconditioned):
    bits: int

    def score(self, s: Any, floor: Any = None) -> Tensor:
        return self.sweep(score, s, self.sigma, floor, bits=self.bits)


class FixedPointDIEM(omod.DIEM):
    """The table of ψ and each layer's estimate have `bits` bits. Sums and the FFT are exact."""

    name = "fixed_point_diem"

    def __init__(self, qam: int, bits: int = 6, layers: int = 10, **options: Any) -> None:
        super().__init__(qam, layers=layers, **options)
        self.bits = bits

    def prepare(self, problem: Problem) -> Prepared:
        ready = Rounded(problem, self.noise_floor())
        ready.bits = self.bits
        return ready

    def omega(self, problem: Prepared, x: Tensor, weights: Weights) -> Tensor:
        s = super().omega(problem, x, weights)
        return problem.map(fixed, s, bits=self.bits, top=self.constellation.bound + 1.0)


def main() -> None:
    recipe: dict[str, Any] = {"snr_range": (0, 10), "max_steps": STEPS, "check_frames": 0}
    recipe["progress"] = False
    floating = omod.train(omod.DIEM(16, layers=10), LINK, **recipe)
    models = {"floating point": floating}
    for bits in WORDS:
        models[f"rounded {bits}"] = FixedPointDIEM(16, bits)
        models[f"rounded {bits}"].load_state_dict(floating.state_dict())
        models[f"trained {bits}"] = omod.train(FixedPointDIEM(16, bits), LINK, **recipe)
    report = omod.evaluate(models, LINK, snr_db=[SNR_DB], max_frames=FRAMES, target_errors=None)
    print(report)
    ber = {row["detector"]: row["ber"] for row in report.rows}
    axes = Figure(figsize=(5.5, 3.6), layout="constrained").subplots()
    for kind, label, look in (
        ("rounded", "rounded after training", "s--"),
        ("trained", "trained for it", "o-"),
    ):
        axes.semilogy(WORDS, [ber[f"{kind} {bits}"] for bits in WORDS], look, label=label)
    axes.axhline(ber["floating point"], color="grey", linestyle=":", label="floating point")
    axes.set(xlabel="Word length (bits)", ylabel="Bit error rate", xticks=WORDS)
    axes.legend()
    axes.figure.savefig("fixed_point.png", dpi=120)  # type: ignore[union-attr]


if __name__ == "__main__":
    main()
