"""Intervals around error counts."""

import math

import numpy as np
import pytest

from omod_torch.simulation.tally import confidence_interval


def test_intervals_cover_the_truth_when_errors_cluster():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(300):
        errors = rng.poisson(rng.gamma(0.5, 40, size=100))
        low, high = confidence_interval(int(errors.sum()), int((errors**2).sum()), 10**6, 100)
        covered += low <= 20 / 10**4 <= high
    assert 0.91 < covered / 300 < 0.99
    assert confidence_interval(0, 0, 10**6, 100) == (
        0,
        pytest.approx(-math.log(0.025) / 10**6, rel=1e-3),
    )


def test_intervals_cover_rare_lost_frames_once_one_is_seen():
    rng, covered, bits = np.random.default_rng(0), [], 10240
    for background in (0.0, 0.3, 3.0):
        truth = (background + 0.3 * bits / 300) / bits
        for _ in range(400):
            lost = rng.random(200) < 1 / 300
            errors = rng.poisson(background, 200) + (
                lost * rng.uniform(0.1, 0.5, 200) * bits
            ).astype(int)
            if lost.any():
                low, high = confidence_interval(
                    int(errors.sum()), int((errors**2).sum()), 200 * bits, 200
                )
                covered.append(low <= truth <= high)
    assert np.mean(covered) > 0.9
