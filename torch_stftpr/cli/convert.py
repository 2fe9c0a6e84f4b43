"""``stftpr measure`` and ``stftpr invert``."""

import os
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import torch

from ..core import checks
from ..files.measurements.reader import is_measurement
from ..files.paths import AUDIO_SUFFIXES, COMMON_SUFFIXES, same_file
from ..files.pictures import PICTURE_SUFFIXES, colour_table
from ..files.spectrograms import array_names, is_tensor_file
from ..files.tensors import TENSOR_SUFFIXES
from ..multiwindow.auto import InverseSTFTMagnitude
from . import options, pipeline
from .file_kinds import ARRAY, AUDIO, MEASUREMENT
from .front_end import has_settings, inverse_from_options, spectrogram_options, takes_pictures
from .messages import flag, report
from .options import Choice
from .plan import Job, Plan, Suffixes, plan
from .spectrograms import InvertRiffusion, InvertSpectrograms
from .tasks import Invert, Measure

# Each kind of task, to be built for a device, with its jobs.
Work = Sequence[tuple[Callable[[torch.device], pipeline.Task], Sequence[Job]]]


def measure(arguments: Namespace) -> int:
    """Run ``stftpr measure``, which turns audio files into measurement files."""
    start = time.perf_counter()
    spec = options.measurement(arguments)
    InverseSTFTMagnitude(spec)  # Warns now, rather than after the originals are gone, if these windows will not do.
    planned = plan(
        arguments.inputs,
        arguments.output,
        Suffixes(COMMON_SUFFIXES, AUDIO_SUFFIXES[len(COMMON_SUFFIXES) :], ".npz", [AUDIO]),
    )
    return _convert(arguments, planned, [(partial(Measure, spec, arguments.precision), planned.jobs)], start)


def _is_plain(job: Job, has_settings: bool) -> bool:
    """Whether a file is taken for a spectrogram, rather than a measurement. Without settings only its suffix tells."""
    suffix = job.source.suffix.lower()
    if suffix == ".npy" or is_tensor_file(job.source):
        return True
    if not has_settings:
        return False
    names = array_names(job.source)
    return not is_measurement(names) and (bool(names) or suffix != ".npz")


def _with_bystanders(jobs: Sequence[Job]) -> list[Job]:
    """The ``jobs``. In a folder of NumPy's files, a file of tensors may be a checkpoint, and so is allowed to fail."""
    has_arrays = any(job.source.suffix.lower() in (".npy", ".npz") for job in jobs)
    return [job._replace(may_fail=has_arrays and job.optional and is_tensor_file(job.source)) for job in jobs]


def _unused(names: Sequence[str], reason: str) -> list[str]:
    """The note on options that do not apply, if there are any."""
    flags = ", ".join(map(flag, dict.fromkeys(names)))
    return [f"{flags}: ignored, since {reason}."] if names else []


def invert(arguments: Namespace) -> int:
    """Run ``stftpr invert``, which turns measurement files and plain spectrograms into audio files."""
    start = time.perf_counter()
    n_iter = checks.count("--n-iter", arguments.n_iter)
    audio_format = arguments.format or ("flac" if arguments.output.suffix.lower() == ".flac" else "wav")
    others = [".npy", *TENSOR_SUFFIXES, *(PICTURE_SUFFIXES if takes_pictures(arguments) else ())]
    suffixes = Suffixes([".npz"], others, ".flac" if audio_format == "flac" else ".wav", [MEASUREMENT, ARRAY])
    planned = plan(arguments.inputs, arguments.output, suffixes)
    measured = list[Job]()
    plain = list[Job]()
    options.vocoder_options(arguments)
    described = has_settings(arguments) or takes_pictures(arguments)
    for job in _with_bystanders(planned.jobs):
        if not (arguments.filterbank and same_file(job.source, arguments.filterbank)):
            (plain if _is_plain(job, described) else measured).append(job)
    if measured and plain and all(job.optional for job in plain) and not described:
        planned.notes.append(
            f"{len(plain)} plain array(s) are passed over. For those, give their settings: see --help."
        )
        plain = []
    work: Work = [(partial(Invert, Choice(arguments.algorithm, n_iter, arguments.robust), audio_format), measured)]
    if plain:
        chain, front = inverse_from_options(arguments)
        if arguments.colormap:
            colour_table(arguments.colormap)  # A wrong name is said once, and not for each file.
        task = InvertRiffusion if arguments.recipe == "riffusion" else InvertSpectrograms
        work = [*work, (partial(task, chain, front, arguments, audio_format), plain)]
        planned.notes.extend(_unused(front.unused, "the extractor or recipe has no such setting"))
    else:
        planned.notes.extend(_unused(spectrogram_options(arguments), "no input is a plain spectrogram"))
    if not measured:
        idle = [name for name in arguments.typed if name in ("robust", "algorithm")]
        planned.notes.extend(_unused(idle, "no input is a measurement with several windows"))
    left_out = len(planned.jobs) - len(measured) - len(plain)
    return _convert(arguments, planned._replace(passed_over=planned.passed_over + left_out), work, start)


def _report_differences(task: pipeline.Task, kept: Sequence[Job]) -> None:
    """One line for each way in which outputs that are kept differ from what was asked for."""
    found = {job.target: difference for job in kept if (difference := task.difference(job))}
    for difference, count in Counter(found.values()).items():
        first = next(target for target in found if found[target] == difference)
        others = f" and {count - 1} more" if count > 1 else ""
        report(f"{first}{others}: kept, though made with {difference}. Add --overwrite to replace.")


def _share(arguments: Namespace, work: Work, rank: int, count: int, device: torch.device) -> list[int]:
    """Do one process's part of the ``work``. Returns how many files were written, kept, failed and passed over."""
    totals = [0, 0, 0, 0]
    for build, jobs in work:
        task = build(device)
        todo = list[Job]()
        kept = list[Job]()
        for job in jobs[rank::count]:  # Dealt out before finished ones are dropped, so that all processes deal alike.
            (todo if arguments.overwrite or not os.path.isfile(job.target) else kept).append(job)
        _report_differences(task, kept)
        failed, silent = pipeline.run(task, todo, arguments.batch_size, show_progress=rank == 0)
        totals = [a + b for a, b in zip(totals, (len(todo) - failed - silent, len(kept), failed, silent), strict=True)]
    return totals


def _convert(arguments: Namespace, planned: Plan, work: Work, start: float) -> int:
    device = options.device(arguments)
    share = partial(_share, arguments, work)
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
    for line in (*planned.notes, *planned.problems):
        report(line)
    written, kept, failed, passed = counts
    failed += len(planned.problems)
    passed += planned.passed_over
    hint = " (--overwrite replaces them)" if kept else ""
    passed_over = f", {passed} passed over" if passed else ""
    print(f"{written} written, {kept} kept{hint}, {failed} failed{passed_over}, in {time.perf_counter() - start:.1f} s")
    return 1 if failed else 0
