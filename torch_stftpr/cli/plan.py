"""Which input goes to which output."""

from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from ..files import FileError
from ..files.paths import AUDIO_SUFFIXES, folded, ignores_case, same_file, walk
from .file_kinds import wrong_kind
from .messages import report


class Job(NamedTuple):
    """One file to convert. Jobs sort by size, which stands in for length until the header is read."""

    size: int
    source: Path
    target: Path
    optional: bool  # found in a folder, with a suffix that gives way to the main ones
    may_fail: bool = False  # whether it counts as passed over if it cannot be converted


class Plan(NamedTuple):
    """What a command is going to do."""

    jobs: list[Job]
    problems: list[FileError]  # inputs that give no job
    notes: list[str]  # on files that were passed over for another one
    passed_over: int  # those, and the files of other kinds


class Suffixes(NamedTuple):
    """What a command reads and writes."""

    main: Collection[str]
    others: Collection[str]  # are read too, unless that would stop a folder from converting
    output: str
    kinds: Sequence[str]  # of the files that it reads


def _job(source: Path, target: Path, optional: bool = False) -> Job:
    try:
        return Job(source.stat().st_size, source, target, optional)
    except OSError:  # Reading it will say why.
        return Job(0, source, target, optional)


def _is_file_name(inputs: Sequence[Path], output: Path, suffix: str) -> bool:
    """Whether ``output`` names the one result. Raises if it names audio that would turn out to be a folder."""
    if str(output) == "-":
        raise FileError(output, "the output must be a file or a folder, but this names a pipe. Give a path.")
    given = output.suffix.lower()
    one_file = len(inputs) == 1 and not inputs[0].is_dir()
    if output.is_dir() or given not in (*AUDIO_SUFFIXES, suffix):
        return False
    if given != suffix and (one_file or given not in (".wav", ".flac")):
        raise FileError(
            output, f"the output is written as {suffix}, but this name ends in {given}. Use {suffix}, or name a folder."
        )
    return one_file


def _without_clashes(jobs: Sequence[Job], output: Path) -> tuple[list[Job], list[str]]:
    """One job for each target, and a note on each optional one that gave way. Raises if two others clash."""
    alike = Counter(map(folded, {job.target for job in jobs}))
    key = folded if max(alike.values(), default=1) > 1 and ignores_case(output) else str
    chosen: dict[str, Job] = {}
    notes = []
    clashes = 0
    for job in sorted(jobs, key=lambda job: job.optional):
        first = chosen.setdefault(key(job.target), job)
        if first is job or same_file(first.source, job.source):
            continue
        if job.optional:
            notes.append(f"{job.source} is passed over, since {first.source} is written to {job.target}.")
        else:
            report(f"{first.source} and {job.source} would both be written to {job.target}.")
            clashes += 1
    if clashes:
        raise ValueError(f"each input needs its own output, but {clashes} clash. Rename them, or run them apart.")
    return sorted(chosen.values()), notes


def plan(inputs: Sequence[Path], output: Path, suffixes: Suffixes) -> Plan:
    """The jobs for files and folders. The tree of a folder is mirrored under ``output``, which is never read."""
    jobs: list[Job] = []
    problems: list[FileError] = []
    named = _is_file_name(inputs, output, suffixes.output)
    known = (*suffixes.main, *suffixes.others)
    others = 0
    for item in inputs:
        if not item.is_dir():
            jobs.append(_job(item, output if named else (output / item.name).with_suffix(suffixes.output)))
            continue
        before = len(problems)
        paths = sorted(walk(item, problems.append, without=output))
        taken = [path for path in paths if path.suffix.lower() in known]
        for path in taken:
            target = (output / path.relative_to(item)).with_suffix(suffixes.output)
            jobs.append(_job(path, target, optional=path.suffix.lower() not in suffixes.main))
        others += len(paths) - len(taken)
        if not taken and len(problems) == before:
            problems.append(FileError(item, f"the folder holds no file that ends in {', '.join(known)}."))
            problems += filter(None, (wrong_kind(path, *suffixes.kinds) for path in paths[:1]))
    jobs, notes = _without_clashes(jobs, output)
    return Plan(jobs, problems, notes, others + len(notes))
