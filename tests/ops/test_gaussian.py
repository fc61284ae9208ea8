import mpmath
import pytest
import torch

import omod_torch as omod
from omod_torch.ops import likelihood
from omod_torch.ops.compiled.operator import traced
from omod_torch.ops.fused import operator
from omod_torch.ops.steps import TorchMath

mpmath.mp.dps = 60
GRID = torch.cat(
    (-torch.logspace(4, 0.9, 120), torch.linspace(-8, 12, 241), torch.logspace(1.1, 4, 23))
)
PSI = [mpmath.npdf(z) / mpmath.ncdf(z) for z in GRID.tolist()]
EXACT = torch.tensor(
    [[float(p), float(-p * (z + p))] for z, p in zip(GRID.tolist(), PSI, strict=True)],
    dtype=torch.float64,
).T


def fused(step, *values):
    found, leaves = traced(step, tuple(v.float().reshape(1, 1, -1, 2) for v in values), {})
    results = operator.FusedOperator.run_map(found.expression, leaves)
    return [result.flatten().double() for result in results]


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 3e-5), (torch.float64, 1e-10)])
def test_psi_and_its_derivative_match_mpmath(dtype, tolerance):
    z = GRID.to(dtype).clone().requires_grad_()
    value = omod.psi(z)
    (slope,) = torch.autograd.grad(value.sum(), z)
    for found, exact in ((value, EXACT[0]), (slope, EXACT[1]), (omod.psi_derivative(z), EXACT[1])):
        assert torch.allclose(found.double(), exact, rtol=tolerance, atol=1e-33)


def test_vectorised_psi_keeps_its_error_bound():
    value, excess = fused(lambda xp, z: xp.tail(z), GRID)
    for found, exact in ((value, EXACT[0]), (-value * excess, EXACT[1])):
        assert ((found - exact).abs() <= 1e-5 * exact.abs().clamp_min(1e-6)).all()


def _moments(xp, code, z, half_step):
    return tuple(likelihood.moments(xp, code, z, half_step, 7))


def _integrate(low, high):
    """Mean and 1 - variance on (low, high), by quadrature about the point nearest to zero."""
    peak = min(max(0, low), high)
    reach = 40 / max(1, abs(peak))
    points = mpmath.linspace(max(low, peak - reach) - peak, min(high, peak + reach) - peak, 9)
    with mpmath.workdps(20):
        mass, first, second = (
            mpmath.quad(
                lambda t, k=k: t**k * mpmath.exp(-t * peak - t * t / 2),
                points,
                method="gauss-legendre",
            )
            for k in range(3)
        )
        return float(peak + first / mass), float(1 - second / mass + (first / mass) ** 2)


def test_few_bit_likelihood_step_matches_numerical_integration():
    cases = [
        (c, z, h)
        for c in (-7, -3, 1, 7)
        for z in (-3000, -40, -2.5, 0, 0.75, 9, 500)
        for h in (0.125, 1, 32)
    ]
    ends = [
        (-mpmath.inf if c == -7 else (c - 1) * h - z, mpmath.inf if c == 7 else (c + 1) * h - z)
        for c, z, h in cases
    ]
    mean, slope = torch.tensor([_integrate(*end) for end in ends], dtype=torch.float64).T
    inputs = torch.tensor(cases).T
    for found in (_moments(TorchMath, *inputs), fused(_moments, *inputs)):
        assert torch.allclose(found[0].double(), mean, rtol=1e-4, atol=1e-4)
        assert torch.allclose(found[1].double(), slope, atol=3e-4)


def _functions(xp, x):
    return xp.exp2(x), xp.log2(abs(x) + 1e-3), xp.tanh(x)


def test_vector_functions_match_torch():
    x = torch.linspace(-60, 60, 4000)
    for found, exact in zip(fused(_functions, x), _functions(TorchMath, x.double()), strict=True):
        assert torch.allclose(found, exact, rtol=1e-6, atol=5e-7)
