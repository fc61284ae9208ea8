"""The versions in requirements.txt, against what pyproject.toml claims."""

import tomllib
from importlib import metadata

import yaml
from helpers import ROOT
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
LINES = (ROOT / "requirements.txt").read_text(encoding="utf-8").splitlines()
PINS = dict(line.split("==") for line in LINES if line and not line.startswith("#"))


def test_every_pin_installs_on_the_oldest_python():
    """The first release of each Python counts. The installed packages say what they need."""
    claimed = SpecifierSet(PROJECT["requires-python"])
    pythons = list(claimed.filter(f"3.{minor}.0" for minor in range(30)))
    installed = {canonicalize_name(x.name): x for x in metadata.distributions()}
    unchecked = []
    for name, version in PINS.items():
        found = installed.get(canonicalize_name(name))
        if found is None or found.version not in SpecifierSet(f"=={version}"):
            unchecked.append(name)
            continue
        needs = SpecifierSet(found.metadata.get("Requires-Python", ""))
        assert list(needs.filter(pythons)) == pythons, f"{name} {version} needs Python {needs}"
    assert set(unchecked) <= {"torch"}, "install requirements.txt"  # any build of torch serves


def test_every_dependency_and_extra_has_a_pin_that_it_allows():
    pins = {canonicalize_name(name): version for name, version in PINS.items()}
    for group in (PROJECT["dependencies"], *PROJECT["optional-dependencies"].values()):
        for wanted in map(Requirement, group):
            assert pins[canonicalize_name(wanted.name)] in wanted.specifier, wanted


def test_the_commit_hooks_use_the_pinned_ruff():
    (local,) = yaml.safe_load((ROOT / ".pre-commit-config.yaml").read_text(encoding="utf-8"))[
        "repos"
    ]
    wanted = {name for hook in local["hooks"] for name in hook.get("additional_dependencies", ())}
    assert wanted == {f"ruff=={PINS['ruff']}"}
