import os
import warnings

import numpy as np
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

collect_ignore = ["gpu/interpreted.py"]

if os.environ.get("PYTEST_XDIST_WORKER"):  # the workers already fill the cores
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def on_the_cpu(request, monkeypatch):
    """`auto` is the CPU, in subprocesses too, unless a test is marked `gpu`."""
    if torch.cuda.is_available() and not request.node.get_closest_marker("gpu"):
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
        monkeypatch.setattr(torch.cuda, "is_available", lambda: False)


@pytest.fixture
def quiet():
    """For tests that take a model outside its training on purpose."""
    from omod_torch import MismatchWarning, OutsideTrainingWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OutsideTrainingWarning)
        warnings.simplefilter("ignore", MismatchWarning)
        yield


@pytest.fixture
def detect(tmp_path):
    """Runs omod-detect on a file, or on arrays that it saves first."""
    from frame_files import save

    from omod_torch.cli.detect import main

    def call(held, *options, name="in.npz"):
        path = save(tmp_path / name, held) if isinstance(held, dict) else held
        main(
            [
                *map(str, path if isinstance(path, list) else [path]),
                "--qam",
                "16",
                "--output",
                str(tmp_path / "out.npz"),
                "--overwrite",
                *options,
            ]
        )
        return dict(np.load(tmp_path / "out.npz"))

    return call


@pytest.fixture
def refused(detect, capsys, tmp_path):
    def call(*arguments, **options):
        (tmp_path / "out.npz").unlink(missing_ok=True)
        with pytest.raises(SystemExit):
            detect(*arguments, **options)
        assert not list(tmp_path.glob("*out*"))
        return capsys.readouterr().err

    return call
