"""How hard the users are to tell apart."""

from typing import NamedTuple

from torch import Tensor

from omod_torch.ops.operator import Operator
from omod_torch.ops.steps import Math, Real
from omod_torch.steps.lmmse import WeightedGram


class Coupling(NamedTuple):
    crosstalk: Tensor
    """diag(G⁻¹) diag(G) - 1: by how much the other users raise the error of zero forcing."""
    strongest: Tensor
    """Per frame: the largest share of a user's signal that lies in the span of the others'."""


def coupling(op: Operator, gram: WeightedGram) -> Coupling:
    inverse = gram.matrices.inverse(gram.loading(), shared=True)
    crosstalk, shared, whole = op.map(
        _overlap, gram.matrices.diagonal(), inverse.diagonal(), gram.loading()
    )
    return Coupling(crosstalk, (shared / (whole + 1e-12)).amax(1, keepdim=True))


def _overlap(xp: Math, diagonal: Real, inverse: Real, load: Real) -> tuple[Real, Real, Real]:
    excess = xp.clamp_min(inverse - 1 / (diagonal + load), 0.0)
    return excess * diagonal, xp.total(diagonal * excess / inverse), xp.total(diagonal)
