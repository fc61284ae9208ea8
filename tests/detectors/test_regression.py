"""General quantized regression, and the paper's convergence theory on random problems."""

from typing import NamedTuple

import pytest
import torch
from helpers import seeded
from hypothesis import given
from hypothesis import strategies as st

import omod_torch as omod

STEPS = 25
K = torch.arange(1, STEPS + 1, dtype=torch.float64)


class Problem(NamedTuple):
    y: torch.Tensor
    a: torch.Tensor
    sigma: float
    start: torch.Tensor

    @property
    def b(self):
        return self.y[:, None] * self.a / self.sigma

    def solve(self, prior, method, steps=STEPS, tol=0, **options):
        return omod.quantized_regression(
            *self[:3],
            prior,
            method,
            start=self.start,
            tol=tol,
            max_iterations=steps,
            trace=True,
            **options,
        )

    def objective(self, prior, theta):
        return (
            -torch.special.log_ndtr(self.b @ theta).sum()
            + prior.penalty(theta[None, :, None, None])[0]
        )


def problem(seed, sigma=1.0, m=16, n=4):
    generator = seeded(seed)
    a, theta, noise, start = (
        torch.randn(s, generator=generator, dtype=torch.float64) for s in ((m, n), n, m, n)
    )
    return Problem((a @ theta + sigma * noise).sign(), a, sigma, start.clamp(-1, 1))


problems = st.builds(
    problem, st.integers(0, 10**6), st.floats(0.3, 3), st.integers(12, 30), st.integers(2, 5)
)
convex_priors = st.sampled_from(
    [omod.GaussianPrior(1.0), omod.GaussianPrior(0.1), omod.BoxPrior(1.0)]
)


@given(problems, convex_priors)
def test_upper_bounds_of_propositions_1_2_4_5_and_6(p, prior):
    best = p.solve(prior, "apg", 600, 1e-9)
    distance, singular = p.start - best.estimate, torch.linalg.svdvals(p.b)
    weighted, epsilon = (p.b @ distance).norm(), 0.1 * K**-2.1
    bounds = {
        "pg": (singular[0] * distance.norm()) ** 2 / K,
        "apg": 2 * (singular[0] * distance.norm()) ** 2 / (K + 1) ** 2,
        "em": weighted**2 / K,
        "aem": 2 * weighted**2 / (K + 1) ** 2,
        "iem": (weighted + 2 * epsilon.cumsum(0) / singular[-1]) ** 2 / (2 * K),
        "aiem": 2 * (weighted + 2 * (K * epsilon).cumsum(0) / singular[-1]) ** 2 / (K + 1) ** 2,
    }
    for method, bound in bounds.items():
        accuracy = (lambda k: 0.1 * k**-2.1) if "i" in method else (lambda k: 1e-8)
        objective = p.solve(prior, method, accuracy=accuracy).trace.objective
        assert (objective - best.trace.objective.min() <= bound[: len(objective)] + 1e-9).all(), (
            method
        )


@given(problems, convex_priors, st.sampled_from(["pg", "em", "iem"]))
def test_em_never_raises_the_objective(p, prior, method):
    result = p.solve(prior, method, 12)
    objective = torch.cat((p.objective(prior, p.start)[None], result.trace.objective))
    assert (objective.diff() <= 1e-10).all()
    assert objective[-1] == pytest.approx(float(p.objective(prior, result.estimate)))


@given(problems, st.floats(0.1, 3), st.floats(0.2, 5))
def test_upper_bound_of_proposition_7(p, tau, weight):
    prior = omod.ConstellationPrior(16, weight)
    result = p.solve(prior, "nonconvex_iem", tau=tau, accuracy=lambda k: 0.01 / k)
    theta, k = result.iterates, K[: int(result.iterations)]
    nearest = (2 * (theta / 2).floor() + 1).clamp(-3, 3)
    gradient = -omod.psi(theta @ p.b.T) @ p.b + weight * (theta - nearest)
    distance = (gradient * torch.linalg.solve(p.b.T @ p.b, gradient.T).T).sum(1).sqrt()
    # The optimum is unknown. The last iterate lies no lower, which only tightens the bound.
    drop = p.objective(prior, p.start) - result.trace.objective[-1]
    slack = ((0.01 / k) ** 2).cumsum(0) / (2 * torch.linalg.svdvals(p.b)[-1] ** 2)
    assert (
        distance.cummin(0).values <= 2 * ((2 + tau) ** 2 / tau * drop + slack).sqrt() / k.sqrt()
    ).all()
    assert drop >= 0 and (result.trace.objective.diff() <= 1e-10).all()


@pytest.mark.parametrize("method", ["pg", "apg", "em", "aem", "iem", "aiem"])
def test_a_proximal_operator_of_ones_own_finds_the_sparse_optimum(method):
    p = problem(1, m=40)
    lasso = omod.ProximalPrior(
        lambda x, w: x.sign() * (x.abs() - 8 * w).clamp_min(0), lambda x: 8 * x.abs().sum(-1)
    )
    theta = p.solve(lasso, method, 400, 1e-8).estimate
    pull, active = omod.psi(p.b @ theta) @ p.b, theta != 0
    assert 0 < active.sum() < 4 and (pull[~active].abs() <= 8).all()
    assert torch.allclose(pull[active], 8 * theta[active].sign(), atol=1e-3)


def test_problems_broadcast_and_stop_on_their_own():
    p, sigma = problem(2), torch.tensor([[0.3, 3.0]])
    both = omod.quantized_regression(p.y, p.a, sigma, omod.BoxPrior(2), "aiem")
    alone = omod.quantized_regression(p.y, p.a, 3.0, omod.BoxPrior(2), "aiem")
    assert both.estimate.shape == (1, 2, 4) and both.iterations[0, 0] != both.iterations[0, 1]
    assert torch.allclose(both.estimate[0, 1], alone.estimate)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"y": torch.zeros(16)}, "only \\+1 and -1"),
        ({"a": torch.ones(4, 16)}, "Expected y"),
        ({"sigma": 0.0}, "sigma"),
        ({"method": "aeem"}, "Did you mean"),
        ({"prior": omod.ConstellationPrior(4)}, "nonconvex_iem"),
        ({"tau": 1.0}, "tau belongs"),
    ],
)
def test_wrong_arguments_are_refused(change, cause):
    p = problem(0)
    with pytest.raises(ValueError, match=cause):
        omod.quantized_regression(
            **{"y": p.y, "a": p.a, "sigma": 1.0, "prior": omod.BoxPrior()} | change
        )
