"""DIEM with scalars that a small network sets for each user and tone.

python train.py +experiment=correlated model=custom model._target_=examples.hypernetwork.HyperDIEM
"""

from typing import Any

import torch
from torch import Tensor, nn

import omod_torch as omod
from omod_torch.unfolding import Prepared

ADAPTED = ("alpha", "beta", "gamma", "eta")


class HyperDIEM(omod.DIEM):
    """It reads how much each user has in common with the others, and the noise level."""

    name = "hyper_diem"

    def __init__(self, qam: int, layers: int = 10, **options: Any) -> None:
        super().__init__(qam, layers=layers, **options)
        last = nn.Linear(16, len(ADAPTED) * layers, bias=False)
        nn.init.zeros_(last.weight)  # so training starts from DIEM itself
        self.hyper = nn.Sequential(nn.Linear(3, 16), nn.Tanh(), last)

    def adapt(self, problem: Prepared, table: dict[str, Tensor]) -> dict[str, Tensor]:
        squares = problem.gram_matrices().detach().abs().square()  # [B, N, N, W]
        power = squares.diagonal(0, 1, 2).mT.sqrt() + 1e-9
        shared = squares / (power[:, :, None] * power[:, None])
        shared = shared * (1 - torch.eye(shared.shape[1]).to(shared))[..., None]
        apart = (1.001 - shared.amax(2)).log()  # from the most similar user
        noise = (problem.sigma / problem.spread).log().expand_as(apart)
        features = torch.stack((shared.sum(2), apart / 2, noise / 2 + 1), -1)
        changes = 0.3 * self.hyper(features).movedim(-1, 0).unflatten(0, (len(ADAPTED), -1))
        for name, change in zip(ADAPTED, changes, strict=True):
            table[name] = table[name] + change if name == "alpha" else table[name] * change.exp()
        return table
