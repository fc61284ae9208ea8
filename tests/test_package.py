"""The package's shape."""

import ast

from helpers import ROOT, python

LAYERS = [
    "guards",
    "simd",
    "link",
    "ops",
    "runtime",
    "steps",
    "unfolding",
    "detectors",
    "receivers",
    "simulation",
    "legacy",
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
