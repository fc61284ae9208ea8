"""DIEM with the weights that the paper's authors published."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from omod_torch.detectors.diem import DIEM, State
from omod_torch.link import System
from omod_torch.runtime.problem import Problem
from omod_torch.steps.symbols import Gaussian
from omod_torch.unfolding.network import Readout
from omod_torch.unfolding.prepared import Prepared, Unconditioned


class PublishedDIEM(DIEM):
    """Algorithm 2 as its authors ran it: on h / √W, with 1e-10 added to Φ, and no soft output.

    The weights fit only the size, the W and the scale of h that they were trained for.
    """

    name = "published_diem"
    soft_output = False
    floor = 1e-10
    compact = False
    revision = 1

    def __init__(
        self,
        qam: int,
        *,
        layers: int = 20,
        hold_snr_db: None = None,
        rescale: bool | str = "auto",
        **common: Any,
    ) -> None:
        super().__init__(qam, layers=layers, rescale=rescale, **common)
        if ablations := self.ablations():
            raise ValueError(f"The published weights take no {next(iter(ablations))}: train a DIEM")
        if self.adc_bits != 1:
            raise ValueError("The published weights are for one-bit ADCs only")
        self.hold_snr_db = None

    def add_parameters(self, system: System) -> None:
        del self.llr_scale
        self.weights = nn.Parameter(torch.zeros(4, self.layers, dtype=torch.float64))

    def table(self) -> dict[str, Tensor]:
        return dict(zip(("alpha", "beta", "gamma", "eta"), self.weights.unbind(), strict=True))

    def exported(self) -> dict[str, Tensor]:
        return self.table()

    def prepare(self, problem: Problem) -> Prepared:
        return Unconditioned(problem)

    def start(self, problem: Prepared) -> State:
        return State(problem.origin, problem.origin, problem.origin, self.beta_unit(problem) ** -2)

    def readout(self, problem: Prepared, state: State) -> Readout:
        return Readout(state.s, Gaussian(state.x, problem.sigma), self.rescales(problem))

    def beta_unit(self, problem: Prepared) -> Tensor:
        return math.sqrt(problem.op.subcarriers) / problem.op.unit[..., 0]
