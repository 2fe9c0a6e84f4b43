"""From a command line to the function of its command, and from how that ends to an exit status."""

import os
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from .messages import report
from .parser import parse
from .termination import Terminated, terminate


@contextmanager
def _as_a_command() -> Iterator[None]:
    """SIGTERM raises, and a warning is one line."""
    handles = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, terminate) if handles else None
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: report(f"warning: {message}")
            # A reader says these with the path.
            warnings.filterwarnings("ignore", "magnitudes should not be negative|decibels of a sound span")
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
