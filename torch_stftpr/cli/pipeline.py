"""Converting many files: a few threads each read, compute and write a batch, so that their stages overlap."""

import ctypes
import platform
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from itertools import takewhile
from threading import Lock
from typing import Any, NamedTuple, Protocol

import torch
from tqdm import tqdm

from ..core.runtime import CPU_BLOCK
from ..files import FileError
from ..files.decoders import NoAudio
from ..stft.splitting import BATCH_VALUES
from .messages import flag, report
from .plan import Job

# Enough to keep two cores busy while one thread waits for the disk. More would only queue for the interpreter.
_WORKERS = 3


class Loaded(NamedTuple):
    """A file whose header was read."""

    job: Job
    reader: Any
    long: bool  # too long for a batch
    heavy: bool  # its time goes into computing, and its temporaries are many times its size
    group: Hashable  # only files of one group share a batch
    values: int  # magnitudes per channel


class Task(Protocol):
    """One direction of conversion. Its methods are called from several threads at once."""

    device: torch.device

    def load(self, job: Job) -> Loaded:
        """Open one file."""

    def compute(self, batch: Sequence[Loaded]) -> Sequence[Callable[[], None]]:
        """Read and convert the files. Returns, for each, the function that writes its result."""

    def stream(self, item: Loaded) -> None:
        """Convert a long file block by block."""

    def difference(self, job: Job) -> str:
        """The settings of an output that exists, where they are not this task's."""


def differences(stored: Mapping[str, object], wanted: Mapping[str, object]) -> str:
    """The settings that differ, as options of the command. One that is missing counts as not given."""
    found = []
    for name in ("recipe", "extractor"):  # The other settings mean something else then.
        if stored.get(name) != wanted.get(name):
            return f"{flag(name)} {stored[name]}" if stored.get(name) else f"no {flag(name)}"
    for name in {**wanted, **stored}:
        old, new = (_shown(settings.get(name)) for settings in (stored, wanted))
        if old != new:
            found.append(f"{flag(name)} {old}, not {new}")
    return " and ".join(found)


def _shown(value: object) -> str:
    if value is None or value is False:
        return "off"
    return "on" if value is True else f"{value:g}" if isinstance(value, float) else str(value)


def _keep_freed_memory() -> None:
    """Make glibc keep freed memory. Otherwise paging large blocks in again takes half of the time."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold = -1
        top_pad = -2
        mmap_threshold = -3
        for option, size in ((trim_threshold, 2**29), (top_pad, 2**26), (mmap_threshold, 2**25)):
            ctypes.CDLL(None).mallopt(option, size)


@contextmanager
def _workers(count: int) -> Iterator[ThreadPoolExecutor]:
    """A pool of worker threads, among which torch's own threads are divided. That is faster for short files."""
    cores = torch.get_num_threads()
    pool = ThreadPoolExecutor(count)
    torch.set_num_threads(max(1, cores // count))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(cores)


def _batches(items: Iterable[Loaded], limit: int) -> Iterator[list[Loaded]]:
    batch: list[Loaded] = []
    for item in items:
        grown = [*batch, item]
        longest = max(x.values for x in grown)
        shortest = min(x.values for x in grown)
        padded = longest * sum(x.reader.channels for x in grown)
        if batch and (item.group != batch[0].group or padded > limit or longest > 2 * shortest):
            yield batch
            batch = []
        batch.append(item)
    if batch:
        yield batch


class _Run:
    """The conversion of some jobs, with its counts of failures and the jobs that it has put off."""

    def __init__(self, task: Task, bar: "tqdm[Any]") -> None:
        self.task = task
        self.bar = bar
        self._lock = Lock()
        self.failures = self.silent = 0
        self.later: list[Loaded] = []
        self.stopped = False

    def attempt(self, job: Job, action: Callable[[], Any], finishes: bool = True) -> Any:
        """The result of ``action``, or None after one line about its failure."""
        result = problem = None
        try:
            result = action()
        except FileError as error:
            problem = error
        except (ValueError, OSError, RuntimeError, MemoryError) as error:
            problem = FileError(job.source, error)
        except Exception as error:  # Whatever it is, it must not end the run for the other files.
            problem = FileError(job.source, f"unexpected {type(error).__name__}: {error}")
        with self._lock:
            if problem is not None:
                silent = job.may_fail or (job.optional and isinstance(problem.__cause__, NoAudio))
                self.failures = self.failures + (not silent)
                self.silent = self.silent + silent
                report(problem)
            self.bar.update(finishes or problem is not None)
        return result

    def convert_light(self, jobs: Sequence[Job]) -> None:
        """Convert ``jobs``, but put off long and heavy files: several at once would take too much memory."""
        self.convert(self._light_files(jobs))

    def _light_files(self, jobs: Sequence[Job]) -> Iterator[Loaded]:
        for job in takewhile(lambda _: not self.stopped, jobs):
            item = self.attempt(job, partial(self.task.load, job), finishes=False)
            if item is not None and (item.long or item.heavy):
                self.later.append(item)
            elif item is not None:
                yield item

    @torch.no_grad()
    def convert(self, items: Iterable[Loaded]) -> None:
        """Convert short files in batches."""
        for batch in _batches(items, CPU_BLOCK if self.task.device.type == "cpu" else BATCH_VALUES):
            for item, save in self._computed(batch):
                self.attempt(item.job, save)

    def _computed(self, batch: list[Loaded]) -> Iterator[tuple[Loaded, Callable[[], None]]]:
        """Convert a batch. If that fails, try each file alone, so that one bad file cannot fail the others."""
        if len(batch) > 1:
            with suppress(Exception):
                return zip(batch, self.task.compute(batch), strict=True)
        alone = ((item, self.attempt(item.job, partial(self.task.compute, [item]), finishes=False)) for item in batch)
        return ((item, result[0]) for item, result in alone if result is not None)


def _shares(jobs: Sequence[Any], size: int) -> list[Sequence[Any]]:
    return [jobs[start : start + size] for start in range(0, len(jobs), size)]


def run(task: Task, jobs: Sequence[Job], batch_size: int, show_progress: bool) -> tuple[int, int]:
    """Convert ``jobs``, and report each failure in one line. Returns how many failed, and how many were passed over."""
    if not jobs:
        return 0, 0
    _keep_freed_memory()
    shares = _shares(jobs, min(batch_size, -(-len(jobs) // _WORKERS)))
    with tqdm(total=len(jobs), unit="file", leave=False, disable=None if show_progress else True) as bar:
        state = _Run(task, bar)
        with _workers(min(_WORKERS, len(shares))) as pool:
            try:
                list(pool.map(state.convert_light, shares))
            except BaseException:
                state.stopped = True  # After an interrupt, no thread opens another file.
                raise
        later = sorted(state.later, key=lambda item: item.job)
        for share in _shares([item for item in later if not item.long], batch_size):
            state.convert(share)
        for item in (item for item in later if item.long):
            state.attempt(item.job, partial(torch.no_grad()(task.stream), item))
    return state.failures, state.silent
