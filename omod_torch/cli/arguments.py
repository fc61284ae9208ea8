"""Values that more than one command takes."""

import argparse
import os
import pkgutil
import sys
from collections.abc import Sequence
from typing import Any

import omod_torch
from omod_torch.link.constellation import MODULATIONS, ORDERS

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
    parser.add_argument(
        "--class",
        dest="cls",
        metavar="MODULE.CLASS",
        help="the class of a model file that holds a detector of your own",
    )


def own_class(arguments: argparse.Namespace) -> Any:
    return arguments.cls and target(arguments.cls)


def target(path: str) -> Any:
    """The class or function that an import path names. The working folder is searched too."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"{path} cannot be imported ({error}): check its spelling and PYTHONPATH"
        ) from error


def new_parser(name: str, description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(name, description=description)
    parser.add_argument("--version", action="version", version=VERSION)
    return parser
