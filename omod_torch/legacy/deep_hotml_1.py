"""Revision 1 of DeepHOTML, whose first layer has the term γ x too."""

from omod_torch.detectors.deep_hotml import DeepHOTML, State
from omod_torch.unfolding.prepared import Prepared


class DeepHOTML1(DeepHOTML):
    revision = 1

    def start(self, problem: Prepared) -> State:
        first = super().start(problem)
        return first._replace(v=first.x)
