"""Converting many files: reading ahead, computing in batches, and writing behind."""

import ctypes
import platform
import sys
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from tqdm import tqdm

from ..files import FileError
from . import report
from .plan import Job

# A file with more magnitudes than this is streamed, and a padded batch holds no more.
BATCH_VALUES = 8_000_000
_READ_AHEAD = 8
# Writers mostly wait for the disk.
_WRITERS = 6


class Loaded(NamedTuple):
    """A file whose header was read, and its data ``(channel, ..., time)`` unless it is too long for a batch."""

    job: Job
    reader: Any
    data: Tensor | None
    group: Hashable  # only files of one group share a batch
    values: int  # magnitudes per channel


class Task(Protocol):
    """One direction of conversion."""

    def load(self, job: Job) -> Loaded:
        """Read one file."""

    def compute(self, batch: Sequence[Loaded]) -> Sequence[Tensor]:
        """The result for each file."""

    def save(self, item: Loaded, result: Tensor) -> None:
        """Write one result."""

    def stream(self, item: Loaded) -> None:
        """Convert a long file block by block."""


def _tune_process() -> None:
    # After each tensor operation the computing thread needs the interpreter lock back, and by default waits 5 ms.
    sys.setswitchinterval(1e-4)
    # glibc returns large blocks to the system when they are freed, and paging them in again takes half the time.
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3
        for option, size in ((trim_threshold, 2**29), (top_pad, 2**26), (mmap_threshold, 2**25)):
            ctypes.CDLL(None).mallopt(option, size)


def _batches(items: Iterable[Loaded], size: int) -> Iterator[list[Loaded]]:
    batch: list[Loaded] = []
    for item in items:
        grown = [*batch, item]
        longest, shortest = max(x.values for x in grown), min(x.values for x in grown)
        padded = longest * sum(x.reader.channels for x in grown)
        if batch and (
            len(grown) > size or item.group != batch[0].group or padded > BATCH_VALUES or longest > 2 * shortest
        ):
            yield batch
            batch = []
        batch.append(item)
    if batch:
        yield batch


def run(task: Task, jobs: Sequence[Job], batch_size: int, show_progress: bool) -> int:
    """Convert ``jobs``, report each failure in one line, and return how many failed."""
    failures = 0
    bar = tqdm(total=len(jobs), unit="file", leave=False, disable=None if show_progress else True)

    def attempt(job: Job, action: Callable[[], Any], finishes: bool = True) -> Any:
        nonlocal failures
        try:
            result = action()
        except (ValueError, OSError, RuntimeError, MemoryError) as error:
            report(error if isinstance(error, FileError) else FileError(job.source, error))
            failures, result, finishes = failures + 1, None, True
        bar.update(finishes)
        return result

    def loaded() -> Iterator[Loaded]:
        ahead = deque((job, reading.submit(task.load, job)) for job in jobs[:_READ_AHEAD])
        for index in range(len(jobs)):
            ahead.extend(
                (job, reading.submit(task.load, job)) for job in jobs[index + _READ_AHEAD : index + _READ_AHEAD + 1]
            )
            job, future = ahead.popleft()
            if (item := attempt(job, future.result, finishes=False)) is not None:
                yield item

    def computed(batch: list[Loaded]) -> Iterator[tuple[Loaded, Tensor]]:
        """If a batch fails, its files are tried alone, so that one cannot take the others with it."""
        if len(batch) > 1:
            try:
                return zip(batch, task.compute(batch), strict=True)
            except (ValueError, RuntimeError, MemoryError):
                pass
        results = ((item, attempt(item.job, partial(task.compute, [item]), finishes=False)) for item in batch)
        return ((item, result[0]) for item, result in results if result is not None)

    _tune_process()
    behind: deque[tuple[Job, Future[None]]] = deque()
    with bar, ThreadPoolExecutor(1) as reading, ThreadPoolExecutor(_WRITERS) as writing, torch.no_grad():
        for batch in _batches(loaded(), batch_size):
            earlier = len(behind)
            for item in batch:
                if item.data is None:
                    attempt(item.job, partial(task.stream, item))
            for item, result in computed([item for item in batch if item.data is not None]):
                behind.append((item.job, writing.submit(task.save, item, result)))
            for _ in range(earlier):
                job, future = behind.popleft()
                attempt(job, future.result)
        for job, future in behind:
            attempt(job, future.result)
    return failures
