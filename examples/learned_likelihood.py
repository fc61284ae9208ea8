"""DIEM with a learned likelihood: a small network corrects ψ, inside the pass over the channel.

python train.py model=custom model._target_=examples.learned_likelihood.LearnedPsi
"""

from typing import Any

import torch
from torch import Tensor, nn

import omod_torch as omod
from omod_torch.unfolding import Math, Prepared, Problem, Real, Unconditioned


class Correction(nn.Module):
    """One hidden layer, from a number to a number.

    A kernel holds single values and no tensors, so it is written neuron by neuron, with `xp`.
    """

    def __init__(self, neurons: int = 3) -> None:
        super().__init__()
        self.slope = nn.Parameter(torch.ones(neurons))
        self.bias = nn.Parameter(torch.linspace(0, 4, neurons))
        self.weight = nn.Parameter(torch.zeros(neurons))

    def forward(self, xp: Math, u: Real) -> Any:
        neurons = zip(self.weight, self.slope, self.bias, strict=True)
        return sum(xp.sigmoid(-(u * slope + bias)) * weight for weight, slope, bias in neurons)


class Corrected(Unconditioned):
    """The frames, with the score of that likelihood."""

    correction: Correction

    def score(self, s: Any, floor: Any = None) -> Tensor:
        def step(xp: Math, z: Real, q: Real, sigma: Real, floor: Real) -> Real:
            u = q * z / sigma
            return q * xp.psi(u, floor) * xp.exp(self.correction(xp, u))

        return self.sweep(step, s, self.sigma, floor)


class LearnedPsi(omod.DIEM):
    name = "learned_psi"

    def __init__(self, qam: int, layers: int = 10, **options: Any) -> None:
        super().__init__(qam, layers=layers, **options)
        self.correction = Correction()

    def prepare(self, problem: Problem) -> Prepared:
        ready = Corrected(problem, self.noise_floor())
        ready.correction = self.correction
        return ready
