"""The list search against enumeration."""

import itertools

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

import omod_torch as omod
from omod_torch.steps import lists
from omod_torch.steps.symbols import Gaussian

CASES = [
    (omod.Constellation(4), 2),
    (omod.Constellation(16), 1),
    (omod.Constellation(16), 2),
    (omod.Constellation(64), 1),
    (omod.Psk(2), 4),
    (omod.Psk(8), 2),
    (omod.Psk(16), 1),
]


@pytest.mark.parametrize("gaussian", [True, False], ids=["Gaussian", "any likelihood"])
@pytest.mark.parametrize(("alphabet", "symbols"), CASES, ids=str)
def test_a_list_of_every_vector_gives_the_exact_llrs(alphabet, symbols, gaussian, monkeypatch):
    rng, groups, n = np.random.default_rng(0), 5, 2 * symbols
    labels = np.array(list(itertools.product((0, 1), repeat=symbols * alphabet.bits_per_symbol)))
    monkeypatch.setattr(lists, "LIST_SIZE", max(lists.LIST_SIZE, len(labels)))
    bits = torch.tensor(labels).unflatten(1, (symbols, -1))
    x = torch.view_as_real(alphabet.from_bits(bits, torch.complex128)).flatten(1).numpy()
    a, y = rng.normal(size=(groups, n + 1, n)) / alphabet.bound, rng.normal(size=(groups, n + 1))
    prior, power = rng.normal(size=(groups, labels.shape[1])), 2 if gaussian else 1

    def log_likelihood(vectors):
        distance = np.asarray(vectors) @ a.transpose(0, 2, 1) - y[:, None]
        return torch.tensor(-(abs(distance) ** power).sum(2) / 2)

    cavity = rng.normal(size=(groups, n)), rng.uniform(0.5, 2, (groups, n)) * alphabet.energy
    found = lists.corrected_llrs(
        alphabet,
        torch.tensor(np.einsum("gki,gkj->gij", a, a)),
        torch.tensor(np.einsum("gki,gk->gi", a, y)),
        Gaussian(*map(torch.tensor, cavity)),
        torch.tensor(prior).unflatten(1, (symbols, -1)),
        None if gaussian else log_likelihood,
    )
    posterior = (log_likelihood(x).numpy() + prior @ labels.T)[..., None]
    one, zero = (logsumexp(posterior, 1, b=1.0 * (labels == bit)) for bit in (1, 0))
    np.testing.assert_allclose(found.flatten(1), one - zero, atol=1e-6)
