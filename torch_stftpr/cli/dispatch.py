"""The command's entry point: it parses the arguments, runs the subcommand, and returns an exit status."""

import os
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import NoReturn

from ..core.warning import ScaleWarning
from .messages import report
from .parser import parse


class Terminated(BaseException):
    """Raised on SIGTERM, so that unfinished files are deleted on the way out."""


def terminate(*_: object) -> NoReturn:
    """The handler of SIGTERM. Any further one is ignored, so that it cannot cut the clearing up short."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    raise Terminated


@contextmanager
def _as_a_command() -> Iterator[None]:
    """A context in which SIGTERM raises an exception, and each warning is printed as one line."""
    handles = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, terminate) if handles else None
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: report(f"warning: {message}")
            warnings.filterwarnings("ignore", category=ScaleWarning)  # A reader says that, with the path.
            yield
    finally:
        if handles:
            signal.signal(signal.SIGTERM, previous)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = parse(argv)
    try:
        with _as_a_command():
            return getattr(import_module(f".{arguments.module}", __package__), arguments.command)(arguments)
    except (ValueError, OSError, ImportError) as error:
        report(error)
        return 1
    except KeyboardInterrupt:
        return 130
    except Terminated:
        if os.environ.get("LOCAL_RANK", "0") == "0":
            report("stopped by SIGTERM. Finished files are kept, so the same command goes on from here.")
        return 143
