"""The ``stftpr`` command. torch is imported only once the arguments are known to need it."""

import sys
from collections.abc import Sequence
from importlib import import_module

from .parser import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = build_parser().parse_args(argv)
    try:
        return getattr(import_module(f".{arguments.module}", __name__), arguments.command)(arguments)
    except (ValueError, OSError, ImportError) as error:
        report(error)
        return 1
    except KeyboardInterrupt:
        return 130


def report(problem: object) -> None:
    """One line on stderr, above any progress bar."""
    from tqdm import tqdm

    tqdm.write(f"stftpr: {problem}\n", file=sys.stderr, end="")
