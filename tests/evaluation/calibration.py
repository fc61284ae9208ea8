"""Pairs of methods whose true ratio is known. Run as a script, it prints the manual's table."""

import sys

import numpy as np

from omod_torch.evaluation import ratios
from omod_torch.evaluation.ratios import Sample

FRAMES, BITS = 100, 10_000
KINDS = {  # from each seed's quality [S, 1], and how hard each frame is for all
    "many": lambda rng, q, hard: rng.poisson(10 * q * hard),
    "few": lambda rng, q, hard: rng.poisson(q * np.full(FRAMES, 0.08)),
    "bursts": lambda rng, q, hard: (
        rng.binomial(1, np.minimum(0.1 * q, 1), (len(q), FRAMES))
        * rng.integers(20, 200, (len(q), FRAMES))
    ),
    "lost": lambda rng, q, hard: (
        rng.poisson(0.5 * q * hard)
        + rng.binomial(1, 0.02 * q, (len(q), FRAMES)) * rng.integers(200, 2000, (len(q), FRAMES))
    ),
    "own weak frames": lambda rng, q, hard: rng.poisson(10 * q * hard * rng.gamma(4, 0.25, FRAMES)),
}


def pairs(runs, kind, seeds=(1, 1), spread=(0, 0), ratio=1.0, target=None):
    rng = np.random.default_rng(0)

    def side(count, deviation, factor, hard):
        quality = factor * np.exp(deviation * rng.normal(size=(count, 1)) - deviation**2 / 2)
        errors = KINDS[kind](rng, quality, hard)
        if target is not None and (enough := errors.cumsum(1).min(0)[3:] >= target).any():
            errors = errors[:, : 4 + enough.argmax()]
        return Sample(errors, BITS, trained=deviation > 0)

    for _ in range(runs):
        hard = rng.gamma(0.5, 2, FRAMES)
        yield side(seeds[0], spread[0], ratio, hard), side(seeds[1], spread[1], 1, hard)


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 2000  # runs for each cell
    lines = {
        "10 a frame, with the same hard frames": ("many", None),
        "the same, and each method has weak frames of its own": ("own weak frames", None),
        "8 in all": ("few", None),
        "bursts in one frame of ten": ("bursts", None),
        "most of them in about two lost frames": ("lost", None),
        "10 a frame; each stops at 300": ("many", 300),
        "bursts; each stops at 400": ("bursts", 400),
    }
    columns = [
        ((1, 1), 0),
        ((3, 3), 0),
        *((n, 0.3) for n in ((1, 2), (1, 3), (2, 2), (3, 3), (5, 5))),
    ]
    heads = [f"{a} and {b}" + ", alike" * (a > 1 and not spread) for (a, b), spread in columns]
    print(f"| errors | {' | '.join(heads)} |\n|{' --- |' * (len(heads) + 1)}")
    for name, (kind, target) in lines.items():
        runs = [pairs(count, kind, n, (spread, spread), target=target) for n, spread in columns]
        shares = [np.mean([ratios.paired(*pair).p < 0.05 for pair in own]) for own in runs]
        print(f"| {name} | {' | '.join(f'{100 * x:.1f}' for x in shares)} |", flush=True)
