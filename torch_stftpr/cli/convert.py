"""``stftpr measure`` and ``stftpr invert``."""

import os
import time
from argparse import Namespace
from collections.abc import Callable, Collection
from functools import partial

import torch

from .. import _checks
from ..files.paths import AUDIO_SUFFIXES
from ..inversion.auto import InverseSTFTMagnitude
from . import options, pipeline, report
from .plan import plan
from .tasks import Invert, Measure


def measure(arguments: Namespace) -> int:
    """Audio files to measurement files."""
    spec = options.measurement(arguments)
    InverseSTFTMagnitude(spec)  # Warns now, rather than after the originals are gone, if these windows will not do.
    return _convert(arguments, partial(Measure, spec, arguments.precision), AUDIO_SUFFIXES, ".npz")


def invert(arguments: Namespace) -> int:
    """Measurement files to audio files."""
    audio_format = arguments.format or ("flac" if arguments.output.suffix.lower() == ".flac" else "wav")
    task = partial(Invert, _checks.integer("--n-iter", arguments.n_iter, 0), arguments.robust, audio_format)
    return _convert(arguments, task, (".npz",), ".flac" if audio_format == "flac" else ".wav")


def _convert(
    arguments: Namespace, task: Callable[[torch.device], pipeline.Task], suffixes: Collection[str], suffix: str
) -> int:
    start, device = time.perf_counter(), options.device(arguments)
    jobs, problems = plan(arguments.inputs, arguments.output, suffixes, suffix)

    def share(rank: int, count: int, device: torch.device) -> list[int]:
        # The jobs are dealt out before finished ones are dropped, so that all processes deal alike.
        mine = jobs[rank::count]
        todo = [job for job in mine if arguments.overwrite or not job.target.is_file()]
        failed = pipeline.run(task(device), todo, arguments.batch_size, show_progress=rank == 0)
        return [len(todo) - failed, len(mine) - len(todo), failed]

    devices = arguments.devices or int(os.environ.get("LOCAL_WORLD_SIZE", 1))  # Set by torchrun.
    num_nodes = arguments.num_nodes or int(os.environ.get("GROUP_WORLD_SIZE", 1))
    counts: list[int] | None
    if devices * num_nodes == 1:
        counts = share(0, 1, device)
    else:
        from .distributed import run_everywhere

        counts = run_everywhere(share, device, devices, num_nodes)
    if counts is None:
        return 0
    for problem in problems:
        report(problem)
    written, kept, failed = counts[0], counts[1], counts[2] + len(problems)
    hint = " (--overwrite replaces them)" if kept else ""
    print(f"{written} written, {kept} kept{hint}, {failed} failed, in {time.perf_counter() - start:.1f} s")
    return 1 if failed else 0
