"""Values in options, configs and overrides. What Hydra would misread is refused."""

import argparse
import os
import pkgutil
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

import omod_torch
from omod_torch.guards import number
from omod_torch.link.constellation import MODULATIONS, ORDERS

_MOST_POINTS = 10_000


def _parses(override: str) -> bool:
    try:
        return bool(OverridesParser.create().parse_overrides([override]))
    except HydraException:
        return False


def quoted(override: str) -> str:
    """`override`, with quotes around the text that Hydra's grammar lacks letters for."""
    key, equals, value = override.partition("=")
    if not equals or _parses(override) or re.search("['\"]", value):
        return override
    value = re.sub(r"[^\[\]{},]+", lambda m: m[0] if _parses(f"x={m[0]}") else f"'{m[0]}'", value)
    return f"{key}={value}"


def parse_value(text: str) -> Any:
    """As Hydra reads the value of an override."""
    (parsed,) = OverridesParser.create().parse_overrides([quoted(f"x={text}")])
    return text if parsed.is_sweep_override() else parsed.value()


def check_text(key: str, value: Any) -> None:
    """YAML and Hydra take 1e-3 for 0.001, and no for False, which cannot be undone."""
    if isinstance(value, bool | float):
        raise ValueError(f"{key} must be text, and was read as {value!r}: put it in quotes")


def check_numbers(files: Iterable[Path], values: Iterable[Any]) -> None:
    """Refuse a number of these `files` that is among a config's `values` in base 60 or 8."""
    used = [x for value in values for x in (value if isinstance(value, list) else [value])]
    for file in files:
        for token in yaml.scan(file.read_bytes()):
            text = token.value if getattr(token, "plain", False) else ""
            odd = re.fullmatch(r"[-+]?([1-9]\d*(:[0-5]?\d)+(\.\d*)?|0+[1-7][0-7]+)", text)
            if odd and (read := yaml.safe_load(text)) in used:
                raise ValueError(
                    f"YAML reads {text} in {file} as {read}. Put a range or a name in quotes, and "
                    "write a number without a leading 0."
                )


def snrs(given: Any) -> Any:
    """The value of `snr_db`, which may be text in MATLAB's form first:step:last."""
    given = given[0] if isinstance(given, list) and len(given) == 1 and ":" in str(given) else given
    if not isinstance(given, str):
        return given
    if not re.fullmatch(r"-?[\d.]+(:-?[\d.]+){2}", given):
        raise ValueError(f"snr_db must be a list such as [-5,0,2.5] or first:step:last: {given!r}")
    first, step, last = (number("snr_db", float(x)) for x in given.split(":"))
    if not step or not 1 <= (steps := (last - first) / step + 1e-9) < _MOST_POINTS:
        raise ValueError(f"snr_db has the range {given}: write it as first:step:last")
    return [round(first + k * step, 9) for k in range(int(steps) + 1)]


VERSION = f"omod_torch {omod_torch.__version__}"


def pairs(option: str, items: Sequence[str]) -> dict[str, str]:
    """`NAME=VALUE` items as a dict."""
    if wrong := [item for item in items if "=" not in item]:
        raise ValueError(f"{option} takes NAME=VALUE, got {wrong[0]!r}")
    return dict(item.split("=", 1) for item in items)


def add_constellation(parser: argparse.ArgumentParser, required: bool) -> None:
    """Either option sets `qam`, to a QAM order or to a name."""
    group = parser.add_mutually_exclusive_group(required=required)
    group.add_argument("--qam", type=int, choices=ORDERS)
    group.add_argument("--modulation", dest="qam", type=str.lower, choices=list(MODULATIONS))


def add_own_class(parser: argparse.ArgumentParser) -> None:
    text = "the class of a model file that holds a detector of your own"
    parser.add_argument("--class", dest="cls", metavar="MODULE.CLASS", help=text)


def own_class(arguments: argparse.Namespace) -> Any:
    return arguments.cls and target(arguments.cls)


def target(path: str) -> Any:
    """The class or function that an import path names. The working folder is searched too."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError) as error:
        raise ImportError(f"{path} cannot be imported ({error}): check PYTHONPATH") from error


def new_parser(name: str, description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(name, description=description)
    parser.add_argument("--version", action="version", version=VERSION)
    return parser
