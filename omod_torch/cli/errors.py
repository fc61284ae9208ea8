"""A user's mistake ends in a short message, not a traceback."""

import errno
import io
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from omod_torch.io.runs.record import launcher_requeues

FULL_ERROR = "OMOD_FULL_ERROR"
MISTAKES: Any = ValueError, TypeError, OSError, MemoryError, FloatingPointError, ImportError
MISTAKES += HydraException, OmegaConfBaseException, YAMLError


def _out_of_memory(error: BaseException) -> bool:
    """Whether an allocator failed where no guard foresaw it."""
    told = re.search("can't allocate memory|out of memory", str(error))
    return bool(told) if isinstance(error, RuntimeError) else repr(error) == "MemoryError()"


def is_mistake(error: BaseException) -> bool:
    """Whether a message serves the user better than a traceback."""
    return isinstance(error, MISTAKES) or _out_of_memory(error)


def explained(error: BaseException) -> str:
    if _out_of_memory(error):
        return "Out of memory: lower the system's size, the batch or the model's size."
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", 0)):
        return f"{error}. Free some space: the same command then goes on from what was saved."
    if isinstance(error, UnicodeDecodeError):
        return f"A config file is not in UTF-8: save it in that encoding ({error})."
    return str(error)


def _short_thread_error(failure: threading.ExceptHookArgs) -> None:
    """TensorBoard's writer hands a full disk's error on to the run, which then tells of it."""
    if not isinstance(failure.exc_value, OSError):
        threading.__excepthook__(failure)


@contextmanager
def _terminable() -> Iterator[list[int]]:
    """Treat SIGTERM, which clusters send before they kill, as Ctrl-C. Yields the signals seen."""
    seen: list[int] = []

    def stop(number: int, frame: Any) -> None:
        seen.append(number)
        raise KeyboardInterrupt

    if threading.current_thread() is not threading.main_thread() or launcher_requeues():
        yield seen
        return
    usual = signal.signal(signal.SIGTERM, stop)
    try:
        yield seen
    finally:
        signal.signal(signal.SIGTERM, usual)


@contextmanager
def short_errors() -> Iterator[None]:
    """Exit with 1 on a mistake, 130 on Ctrl-C and 143 on SIGTERM.

    OMOD_FULL_ERROR=1 shows the traceback.
    """
    os.environ.pop("MPLBACKEND", None)  # a notebook's, which need not be installed here
    for stream in (x for x in (sys.stdout, sys.stderr) if isinstance(x, io.TextIOWrapper)):
        stream.reconfigure(errors="backslashreplace")  # a terminal may lack a letter, such as ×
    usual, warnings.formatwarning = warnings.formatwarning, lambda text, *_: f"warning: {text}\n"
    hook, threading.excepthook = threading.excepthook, _short_thread_error
    with _terminable() as signals:
        try:
            yield
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr)
            raise SystemExit(128 + (signals or [signal.SIGINT])[0]) from None
        except Exception as error:
            if os.environ.get(FULL_ERROR) == "1" or not is_mistake(error):
                raise
            print(f"error: {explained(error)}", file=sys.stderr)
            raise SystemExit(1) from None
        finally:
            warnings.formatwarning, threading.excepthook = usual, hook
