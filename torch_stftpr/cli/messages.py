"""The command's messages to its user."""

import sys


def report(problem: object) -> None:
    """One line on stderr, above any progress bar."""
    from tqdm import tqdm

    tqdm.write(f"stftpr: {problem}\n", file=sys.stderr, end="")


def flag(name: str) -> str:
    """The option that sets the argument ``name``."""
    return f"--{name.replace('_', '-')}"
