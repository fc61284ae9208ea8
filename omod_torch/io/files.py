"""Where the package's own data lives, and writing that a crash cannot leave half done."""

import json
import os
import re
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

_MAKERS: list[Any] = [np.float64(0).__reduce__()[0], np.zeros(1).__reduce__()[0]]
NUMPY = [*_MAKERS, *((f, f"numpy.core.multiarray.{f.__name__}") for f in _MAKERS), np.ndarray]
NUMPY += [np.dtype, *{type(np.dtype(code)) for code in "?bBhHiIlLqQefdFDU"}]
"""What `torch.load` must be allowed in order to rebuild the numbers and arrays of any NumPy."""


def resource_folder(name: str) -> Path:
    """`configs` or `checkpoints`: inside an installed package, or beside it in a checkout."""
    package = Path(__file__).resolve().parent.parent
    return package / name if (package / name).is_dir() else package.parent / name


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write; it replaces `path` only if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}.partial{path.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


def write_json(path: Path, value: Any, indent: int | None = None) -> None:
    separators = None if indent else (",", ":")
    write_text(path, json.dumps(value, indent=indent, separators=separators, default=str) + "\n")


def check_version(found: Any, newest: int, path: Path) -> None:
    """Refuse a format version that this release cannot read."""
    if not isinstance(found, int) or found < 1:
        raise ValueError(f"{path} has no valid format version, so omod_torch did not write it")
    if found > newest:
        readable = f"this release reads up to {newest}"
        raise ValueError(f"{path} has format version {found}, and {readable}: upgrade omod_torch")


def read_json(path: Path, newest: int, advice: str = "delete it, and run again") -> dict[str, Any]:
    """One of our JSON files, of a version up to `newest`."""
    try:
        version = (held := json.loads(path.read_bytes())).get("format_version")
    except (ValueError, AttributeError, RecursionError) as error:
        raise ValueError(f"{path} is damaged ({error}): {advice}") from error
    check_version(version, newest, path)
    return dict(held)


def map_text(change: Callable[[str], str], value: Any) -> Any:
    """`value`, with `change` applied to every text in its lists and dicts."""
    if type(value) is dict:
        return {map_text(change, key): map_text(change, item) for key, item in value.items()}
    if type(value) is list:
        return [map_text(change, item) for item in value]
    return change(value) if isinstance(value, str) else value


def without_home(value: Any) -> Any:
    """`value`, with `~` for the user's home folder."""
    home = re.compile(rf"(?<![\w./\\~-]){re.escape(str(Path.home()))}(?![\w.-])")
    return map_text(lambda text: home.sub("~", text), value) if Path.home().name else value
