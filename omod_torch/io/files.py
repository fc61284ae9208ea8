"""Where the package's own data lives, and writing that a crash cannot leave half done."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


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


def check_version(found: Any, newest: int, path: Path) -> None:
    """Refuse a format version that this release cannot read."""
    if not isinstance(found, int) or found < 1:
        raise ValueError(f"{path} has no valid format version, so omod_torch did not write it")
    if found > newest:
        raise ValueError(
            f"{path} has format version {found}, and this release reads up to {newest}: "
            "upgrade omod_torch"
        )
