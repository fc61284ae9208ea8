"""A user's mistake ends in a short message, not a traceback."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

FULL_ERROR = "OMOD_FULL_ERROR"
_MISTAKES = (
    ValueError,
    TypeError,
    OSError,
    MemoryError,
    FloatingPointError,
    ImportError,
    HydraException,
    OmegaConfBaseException,
    YAMLError,
)


def _short_warning(message: Any, *_: Any, **__: Any) -> str:
    return f"warning: {message}\n"


@contextmanager
def short_errors() -> Iterator[None]:
    """Exit with 1 on a mistake, and 130 on Ctrl-C. OMOD_FULL_ERROR=1 shows the traceback."""
    usual, warnings.formatwarning = warnings.formatwarning, _short_warning
    try:
        yield
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        raise SystemExit(130) from None
    except _MISTAKES as error:
        if os.environ.get(FULL_ERROR) == "1":
            raise
        hint = ". Save config files as UTF-8." if isinstance(error, UnicodeDecodeError) else ""
        print(f"error: {error}{hint}", file=sys.stderr)
        raise SystemExit(1) from None
    finally:
        warnings.formatwarning = usual
