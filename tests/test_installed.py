"""The package, its manual and its examples, installed and used outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest
from helpers import ROOT, python

import omod_torch as omod
from omod_torch import sionna

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def call(*command, cwd):
    environment = {
        "PATH": "/usr/bin:/bin:/usr/local/bin",
        "HOME": str(cwd),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"),
        "OMP_NUM_THREADS": "1",
    }
    done = subprocess.run(
        list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def install(folder, route):
    """The new environment borrows only third-party packages, so the tests need no network."""
    source, scripts = folder / "source", folder / "env" / "bin"
    ignored = ".*", "outputs", "build", "site", "*.egg-info", "__pycache__", "docs", "tests"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(*ignored))
    venv.create(folder / "env")
    packages = next((folder / "env").glob("lib/*/site-packages"))
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    if route == "wheel":
        call(sys.executable, "-m", "build", "--no-isolation", source, cwd=folder)
        requirement = next(source.glob("dist/*.whl"))
    else:
        for step in ("init", "add .", "-c user.name=test -c user.email=t@example.org commit -m T"):
            call("git", *step.split(), cwd=source)
        requirement = f"git+{source.as_uri()}"
    options = ["--no-index", "--no-deps", "--no-build-isolation", "--ignore-installed"]
    call(scripts / "python", "-m", "pip", "install", *options, requirement, cwd=folder)
    shutil.rmtree(source)

    code = "import omod_torch as o; print(o.load('diem_16qam_128x10').layers, o.__file__)"
    assert call(scripts / "python", "-c", code, cwd=folder).startswith(f"20 {packages}")
    assert (packages / "omod_torch/py.typed").exists()
    for path in (ROOT / "omod_torch").rglob("*.py"):
        assert (packages / path.relative_to(ROOT)).exists(), path
    for path in (ROOT / "configs").rglob("*.yaml"):
        assert (packages / "omod_torch" / path.relative_to(ROOT)).exists(), path
    return scripts


@pytest.fixture(scope="module")
def scripts(tmp_path_factory):
    return install(tmp_path_factory.mktemp("wheel"), "wheel")


@pytest.fixture
def home(tmp_path):
    """A reader's folder, with copies of the files that the manual names."""
    for name in ("benchmarks", "examples", "tests/data/v1", "tests/evaluation"):
        shutil.copytree(ROOT / name, tmp_path / name)
    return tmp_path


def test_installed_from_git(tmp_path):
    assert "omod" in call(install(tmp_path, "git") / "omod-detect", "--version", cwd=tmp_path)


def test_an_experiment_of_ones_own(scripts, home):
    (home / "mine/experiment").mkdir(parents=True)
    (home / "mine/experiment/tiny.yaml").write_text(
        "# @package _global_\nsystem: {antennas: 24, users: 2, subcarriers: 32}\nsnr_db: [3]\n"
        "trainer: {max_steps: 5}\n"
    )
    words = [
        "--config-dir",
        "mine",
        "+experiment=tiny",
        f"checkpoint={ROOT}/tests/data/v2/diem.safetensors",
        "detectors=[diem,deep_amp]",
    ]
    printed = call(scripts / "omod-evaluate", *words, "max_frames=2", cwd=home)
    assert "24×2×32" in printed and "deep_amp" in printed


def test_every_snippet_and_command_of_the_manual_runs(scripts, home):
    printed = call(scripts / "python", ROOT / "tests/follow_manual.py", *PAGES, cwd=home)
    assert len(re.findall("(?m)^followed ", printed)) == len(PAGES)

    assert re.search(r"\d+ errors in \d+ information bits", printed)  # examples.sionna_link
    table = re.search(r"Block errors in 8 blocks.*\n((?:.*\n){3})", printed)[1]  # examples.pusch
    ours, linear, unquantized = map(int, re.findall(r"(\d+)\n", table))
    assert ours == unquantized == 0 and linear > 4 and (home / "pusch.png").exists()


def test_links_in_the_manual_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page, target)


def test_the_site_builds_with_its_reference(tmp_path):
    python("-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path)
    reference = (tmp_path / "api.html").read_text(encoding="utf-8")
    for module in (omod, omod.unfolding, sionna):
        for name in set(module.__all__):
            assert f'id="{module.__name__}.{name}"' in reference, f"docs/api.md lacks {name}"
    theory = (tmp_path / "theory.html").read_text(encoding="utf-8")
    assert '<div class="arithmatex">' in theory and "$" not in theory.split("<body")[1]
