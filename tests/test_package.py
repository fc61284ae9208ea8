"""The package's shape, and its life outside the checkout."""

import ast
import re
import shutil
import subprocess
import sys
import sysconfig
import venv

import pytest
from helpers import ROOT, SHORT, python

LAYERS = [
    "_moved",
    "guards",
    "simd",
    "link",
    "ops",
    "unfolding",
    "detectors",
    "receivers",
    "io",
    "training",
    "evaluation",
    "cli",
    "sionna",
]


def test_importing_loads_no_heavy_package():
    loaded = python("-c", "import sys, omod_torch; print(*sys.modules)").split()
    assert not {"lightning", "hydra", "matplotlib", "sionna", "h5py"} & set(loaded)


def test_imports_point_one_way_and_only_the_commands_know_hydra():
    for path in (ROOT / "omod_torch").rglob("*.py"):
        layer = path.relative_to(ROOT / "omod_torch").parts[0].removesuffix(".py")
        for node in (
            ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if layer != "__init__" else ()
        ):
            if isinstance(node, ast.Import | ast.ImportFrom):
                parts = (getattr(node, "module", None) or node.names[0].name).split(".")
                assert layer == "cli" or parts[0] not in ("hydra", "omegaconf"), path
                assert parts[0] != "omod_torch" or LAYERS.index(parts[1]) <= LAYERS.index(layer), (
                    path
                )


@pytest.mark.parametrize(
    "page", ["README.md", "docs/detectors.md", "docs/links.md", "docs/regression.md"]
)
def test_the_python_in_the_manual_runs(page):
    blocks = re.findall(
        r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL
    )
    assert blocks
    exec("\n".join(blocks), {})


def test_links_in_the_manual_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page, target)


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_installed_outside_the_checkout(route, tmp_path):
    """The new environment borrows only third-party packages, so the test needs no network."""
    if route == "git" and not shutil.which("git"):
        pytest.skip("git is not installed")

    def call(*command, cwd=tmp_path):
        environment = {
            "PATH": "/usr/bin:/bin:/usr/local/bin",
            "HOME": str(tmp_path),
            "OMP_NUM_THREADS": "1",
        }
        done = subprocess.run(
            list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    source, scripts = tmp_path / "source", tmp_path / "env" / "bin"
    ignored = shutil.ignore_patterns(
        ".*", "outputs", "build", "*.egg-info", "__pycache__", "docs", "tests"
    )
    shutil.copytree(ROOT, source, ignore=ignored)
    venv.create(tmp_path / "env")
    next((tmp_path / "env").glob("lib/*/site-packages")).joinpath("borrowed.pth").write_text(
        sysconfig.get_path("purelib")
    )
    if route == "wheel":
        call(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path / "dist", source)
        requirement = next((tmp_path / "dist").glob("*.whl"))
    else:
        for step in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "Test"],
        ):
            call("git", *step, cwd=source)
        requirement = f"git+{source.as_uri()}"
    call(
        scripts / "python",
        "-m",
        "pip",
        "install",
        "--no-index",
        "--no-deps",
        "--no-build-isolation",
        "--ignore-installed",
        requirement,
    )
    shutil.rmtree(source)

    code = "import omod_torch as o; print(o.load('diem_16qam_128x10').layers, o.__file__)"
    assert call(scripts / "python", "-c", code).startswith(f"20 {tmp_path}/env/")
    assert list(tmp_path.glob("env/lib/*/site-packages/omod_torch/py.typed"))
    call(scripts / "omod-train", "+experiment=16qam_128x10", *SHORT, "output_dir=run")
    (tmp_path / "mine" / "experiment").mkdir(parents=True)
    (tmp_path / "mine/experiment/tiny.yaml").write_text(
        "# @package _global_\nsystem: {antennas: 24, users: 2, subcarriers: 32}\nsnr_db: "
        "[3]\ntrainer: {max_steps: 5}\n"
    )
    printed = call(
        scripts / "omod-evaluate",
        "--config-dir",
        "mine",
        "+experiment=tiny",
        "checkpoint=run",
        "detectors=[diem,deep_amp]",
        "max_frames=2",
    )
    assert "24×2×32" in printed and "deep_amp" in printed
    assert "BER" in call(
        scripts / "omod-detect",
        ROOT / "tests/data/v1/frames.npz",
        "--qam",
        "16",
        "--output",
        "out.npz",
    )
