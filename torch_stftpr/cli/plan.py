"""Which input goes to which output."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from ..files import FileError, find_files
from . import report


class Job(NamedTuple):
    """One file to convert. Jobs sort by size, which stands in for length until the header is read."""

    size: int
    source: Path
    target: Path


def plan(
    inputs: Sequence[Path], output: Path, suffixes: Collection[str], suffix: str
) -> tuple[list[Job], list[FileError]]:
    """The jobs, sorted, and the inputs that give none. Raises if two inputs would share an output."""
    sources: dict[Path, Path] = {}
    problems, clashes = [], 0
    for item in inputs:
        if item.is_dir():
            pairs = [(p, (output / p.relative_to(item)).with_suffix(suffix)) for p in find_files(item, suffixes)]
            if not pairs:
                problems.append(FileError(item, f"the folder holds no file that ends in {', '.join(suffixes)}."))
        elif len(inputs) == 1 and output.suffix.lower() == suffix and not output.is_dir():
            pairs = [(item, output)]
        else:
            pairs = [(item, (output / item.name).with_suffix(suffix))]
        for source, target in pairs:
            if sources.setdefault(target, source) != source and sources[target].resolve() != source.resolve():
                report(f"{sources[target]} and {source} would both be written to {target}.")
                clashes += 1
    if clashes:
        raise ValueError(f"each input needs its own output, but {clashes} clash. Rename them, or run them apart.")
    jobs = [Job(source.stat().st_size if source.exists() else 0, source, target) for target, source in sources.items()]
    return sorted(jobs), problems
