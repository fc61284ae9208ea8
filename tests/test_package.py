"""The package's shape."""

import ast
import graphlib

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
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in (ROOT / "omod_torch").rglob("*.py")
}


def imports(tree):
    """The full name of all that a module imports, in functions and for type checkers too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_importing_loads_no_heavy_package():
    loaded = python("-c", "import sys, omod_torch; print(*sys.modules)").split()
    assert not {"lightning", "hydra", "matplotlib", "sionna", "h5py", "triton"} & set(loaded)


def test_imports_point_one_way_and_only_the_commands_know_hydra():
    for path in (ROOT / "omod_torch").rglob("*.py"):
        layer = path.relative_to(ROOT / "omod_torch").parts[0].removesuffix(".py")
        for node in (
            ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if layer != "__init__" else ()
        ):
            if isinstance(node, ast.Import | ast.ImportFrom):
                parts = (getattr(node, "module", None) or node.names[0].name).split(".")
                assert layer == "cli" or parts[0] not in ("hydra", "omegaconf"), path
                used = [*parts, "cli"][1] if parts[0] == "omod_torch" else layer  # or all of it
                assert LAYERS.index(used) <= LAYERS.index(layer), path


def test_the_mathematics_knows_of_no_back_end():
    for module, tree in TREES.items():
        if module.startswith(tuple(f"omod_torch.{x}" for x in ("steps", "detectors", "receivers"))):
            below = tuple(f"omod_torch.{x}." for x in ("simd", "ops.fused", "ops.gpu"))
            assert not [name for name in imports(tree) if f"{name}.".startswith(below)], module


def test_no_private_part_of_hydra_is_imported():
    for module, tree in TREES.items():
        for name in imports(tree):
            assert not (name.startswith(("hydra", "omegaconf")) and "._" in name), (module, name)


def test_there_is_no_import_circle():
    graph = {
        module: {name if name in TREES else name.rpartition(".")[0] for name in imports(tree)}
        for module, tree in TREES.items()
    }
    graphlib.TopologicalSorter(graph).prepare()  # its error lists the circle


def test_no_function_has_80_lines():
    long = [
        f"{module}.{node.name}: {lines} lines"
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)
        and (lines := node.end_lineno - node.lineno + 1) >= 80
    ]
    assert not long
