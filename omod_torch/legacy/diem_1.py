"""Revision 1 of DIEM, which format-1 files hold.

It takes all antennas and users as equal, has no floor, and learns a gain and a variance for its
LLRs.
"""

import torch
from torch import Tensor, nn

from omod_torch.detectors.diem import DIEM, State
from omod_torch.link import System
from omod_torch.ops.elementwise import as_complex, as_pairs
from omod_torch.runtime.problem import Problem
from omod_torch.steps.symbols import Gaussian
from omod_torch.steps.units import eta_unit
from omod_torch.unfolding.network import Readout
from omod_torch.unfolding.prepared import Prepared, Unconditioned


class DIEM1(DIEM):
    revision = 1
    compact = False

    def add_parameters(self, system: System) -> None:
        self.add_paper_scalars(system)
        self.calibration = nn.Parameter(torch.zeros(2, 3, dtype=torch.float32))

    def llr_in_loss(self) -> bool:
        return True

    def exported(self) -> dict[str, Tensor]:
        return self.table() | dict(zip(("llr_gain", "llr_variance"), self.calibration, strict=True))

    def prepare(self, problem: Problem) -> Prepared:
        return Unconditioned(problem, self.noise_floor())

    def start(self, problem: Prepared) -> State:
        op, zero = problem.op, problem.origin
        unit = eta_unit(op, problem.weighted.matrices, 1 / op.antennas)
        return State(zero, zero, zero, unit)

    def readout(self, problem: Prepared, state: State) -> Readout:
        sigma, c = problem.sigma, self.calibration.to(problem.sigma)
        total = (sigma.square() + problem.spread**2).sqrt()
        share = sigma / total
        gain, excess = (c[:, 0] + share * (c[:, 1] + share * c[:, 2])).exp().split(1, dim=-1)
        x = as_complex(as_pairs(state.x).detach())  # ONNX cannot detach a complex tensor
        seen = Gaussian(x * gain, excess * sigma * total / problem.op.antennas)
        return Readout(state.s, seen, self.rescales(problem))
