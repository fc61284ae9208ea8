"""How hard the users are to tell apart."""

from typing import NamedTuple

from torch import Tensor

from omod_torch.ops.operator import Operator
from omod_torch.ops.steps import Math, Real
from omod_torch.steps.lmmse import WeightedGram

# Independent channels have ρ² ≈ N / M, which training has allowed for. Beyond a few times that, the
# variance is what DIEM's errors show (`test_diems_llrs_hold_on_correlated_users`).
_USUAL, _PER_CORRELATION = 3.0, 1.25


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


def unresolved(op: Operator, gram: WeightedGram) -> Tensor:
    """`[B, N, 1, 1]` the error variance that correlated users leave to a gradient method.

    Two such users can both be wrong and still fit the codes, so no residual shows it. It grows
    with ρ², the sum of a user's squared correlations with the others. One product with G estimates
    that, since the correlations' phases differ from tone to tone.
    """
    diagonal, power = gram.matrices.diagonal(), gram.loading()
    product = gram.matrices.apply(op.map(_equalised, diagonal, power))
    sums = op.map(_leakage, product, diagonal, power)
    return op.map(_unresolved, *sums, _USUAL * op.users / op.antennas)


def _equalised(xp: Math, diagonal: Real, power: Real) -> Real:
    return 0 * diagonal + 1 / xp.sqrt(power)


def _leakage(xp: Math, product: Real, diagonal: Real, power: Real) -> tuple[Real, Real]:
    others = product * xp.sqrt(power) - diagonal
    return xp.total(others * others), xp.total(diagonal * diagonal)


def _unresolved(xp: Math, others: Real, own: Real, usual: Real) -> Real:
    return _PER_CORRELATION * xp.clamp_min(others / (own + 1e-20) - usual, 0.0)
