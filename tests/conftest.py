import os
import warnings

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=12,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

if os.environ.get("PYTEST_XDIST_WORKER"):  # the workers already fill the cores
    torch.set_num_threads(1)


@pytest.fixture
def quiet():
    """For tests that take a model outside its training on purpose."""
    from omod_torch import MismatchWarning, OutsideTrainingWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OutsideTrainingWarning)
        warnings.simplefilter("ignore", MismatchWarning)
        yield
