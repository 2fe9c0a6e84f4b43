"""``stftpr roundtrip``."""

import math
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..files import FileError, read_audio, restore_signs, write_audio
from ..files.audio_writer import format_of
from ..files.paths import same_file
from ..files.signs import find_signs
from ..frontends.description import FrontEnd, build_inverse
from ..frontends.filterbanks import mel_filters
from ..metrics import align_parts, relative_error
from ..pipeline.driver import invert_blocks
from ..pipeline.inverse_chain import Layout
from ..signals import synthetic_voice
from ..solvers.settings import Settings
from ..stft.framing import fit
from ..stft.measurement import STFTMagnitude
from ..stft.splitting import block_frames, spectrogram_block_frames
from ..stft.stream import measure_blocks
from ..stft.windows import PolarizedWindows
from . import options
from .file_kinds import AUDIO, reading
from .messages import report
from .options import Choice, name_of
from .timing import Measure, best_run

# Griffin-Lim and the scores take excerpts of this many samples, which bounds their memory.
_EXCERPT = 2**19
_N_MELS = 80
# An SNR is poor below the first number of dB, or that far below the SNR of noisy magnitudes themselves.
_POOR = 40
_POOR_UNDER_NOISE = 10

Transform = Callable[[Tensor], Tensor]


class _Route(NamedTuple):
    """One way from a waveform to magnitudes and back."""

    name: str
    about: object
    measure: Callable[[Tensor], Iterable[Tensor]]  # to blocks of frames
    invert: Callable[[Iterable[Tensor], int], Iterable[Tensor]]  # to blocks of that many samples in all
    finish: Callable[[Tensor, Tensor], Tensor]  # the result as it is written, given the original
    plain: STFTMagnitude  # channel 0 is the spectrogram that Griffin-Lim is given, and that all are scored on,
    filterbank: Tensor | None = None  # or its mel, (freq, mel)

    def scored(self, waveform: Tensor) -> Tensor:
        windows = self.plain.windows
        padded = fit(waveform, max(waveform.shape[-1], windows.n_fft)).to(windows.device)
        window = windows.table("window", padded)
        return self.banded(
            torch.stft(padded, windows.n_fft, windows.hop_length, window=window, return_complex=True).abs()
        )

    def banded(self, spectrogram: Tensor) -> Tensor:
        return spectrogram if self.filterbank is None else self.filterbank.T @ spectrogram


def _decibels(ratio: float) -> float:
    return 20 * math.log10(ratio) if ratio > 0 else -math.inf


def _snr(waveform: Tensor, restored: Tensor) -> float:
    """The SNR of the worst channel, in dB."""
    return -_decibels(max(float(relative_error(x, y)) for x, y in zip(waveform, restored, strict=True)))


def _row(name: str, waveform: Tensor, restored: Tensor, seconds: float, spectrogram: Transform) -> str:
    """The SNR, the spectral convergence over all channels, and the time."""
    misfit = energy = 0.0
    for x, y in zip(waveform.split(_EXCERPT, -1), restored.split(_EXCERPT, -1), strict=True):
        reference = spectrogram(x).double()
        misfit += float((spectrogram(y) - reference).square().sum())
        energy += float(reference.square().sum())
    convergence = _decibels(math.sqrt(misfit / energy) if energy else 0)
    return f"{name:<16}{_snr(waveform, restored):>8.1f} dB{convergence:>21.1f} dB{seconds:>10.4f} s"


def _measured(spec: STFTMagnitude, waveform: Tensor, n_frames: int) -> Iterator[Tensor]:
    blocks = waveform.split(n_frames * spec.framing.hop_length, -1)
    return measure_blocks(spec, (block.to(spec.windows.device) for block in blocks))


def _noisy(measure: Measure, level: float, waveform: Tensor) -> Iterator[Tensor]:
    """The blocks of ``measure``, times ``N(1, level²)``. Each run gets the same noise."""
    generator = torch.Generator().manual_seed(0)
    for block in measure(waveform):
        noise = torch.randn(block.mT.shape, generator=generator).mT.to(block)
        yield block * noise.mul_(level).add_(1).abs_()


def _via_windows(arguments: Namespace, device: torch.device) -> _Route:
    spec = options.measurement(arguments, prefers_audio=True).to(device)
    invert = Choice(arguments.algorithm, arguments.n_iter, arguments.robust).inversion(spec)
    return _Route(
        arguments.windows,
        f"{spec.windows}\nalgorithm: {name_of(invert)}",
        lambda waveform: _measured(spec, waveform, block_frames(spec, len(waveform))),
        invert.invert_blocks,
        lambda restored, original: restore_signs(restored, spec, find_signs([original], spec)),
        STFTMagnitude(PolarizedWindows(512, 128)).to(device),
    )


def _via_one_window(arguments: Namespace, rate: int, device: torch.device) -> _Route:
    if (
        arguments.robust
        or arguments.algorithm
        or not isinstance(options.measurement(arguments).windows, PolarizedWindows)
    ):
        raise ValueError(
            f"--via {arguments.via} has one window, so --windows, --algorithm and --robust do not apply. Drop them."
        )
    plain = STFTMagnitude(PolarizedWindows(arguments.n_fft or 1024, arguments.hop_length)).to(device)
    n_fft = plain.framing.n_fft
    hop = plain.framing.hop_length
    chosen: dict[str, Any] = {"n_iter": arguments.n_iter} if "n_iter" in arguments.typed else {}
    filterbank = mel_filters(rate, n_fft, _N_MELS).float().to(device) if arguments.via == "mel" else None
    settings = Settings(n_fft, hop, power=1, filterbank=filterbank, sample_rate=rate)
    chosen |= options.vocoder_options(arguments)
    chain = build_inverse(FrontEnd(settings, Layout(settings.n_rows)), arguments.vocoder, stereo=True, **chosen)

    def measure(waveform: Tensor) -> Iterator[Tensor]:
        blocks = _measured(plain, waveform, spectrogram_block_frames(n_fft, len(waveform)))
        return (route.banded(block[:, 0]) for block in blocks)

    name = "vocoder" if arguments.vocoder else arguments.via
    about = f"{type(chain.invert).__name__}({chain.invert.extra_repr()})"
    invert = partial(invert_blocks, chain.to(device))
    route = _Route(name, about, measure, invert, lambda sound, _: sound, plain, filterbank)
    return route


def _griffin_lim(route: _Route, magnitudes: Iterable[Tensor], length: int) -> Iterator[Tensor]:
    """torchaudio's Griffin-Lim on each excerpt; for a mel, after the pseudo-inverse that ``InverseMelScale`` takes."""
    n_fft = route.plain.framing.n_fft
    hop = route.plain.framing.hop_length
    for start, magnitude in zip(range(0, length, _EXCERPT), magnitudes, strict=True):
        count = min(length - start, _EXCERPT)
        if route.filterbank is not None:
            magnitude = (torch.linalg.pinv(route.filterbank.T) @ magnitude).relu()
        peer = options.torchaudio().transforms.GriffinLim(n_fft, hop_length=hop, power=1, length=max(count, n_fft))
        yield peer.to(magnitude.device)(magnitude)[:, :count]


def _routes(arguments: Namespace, rate: int, device: torch.device) -> list[_Route]:
    """The routes to compare: this package's, and Griffin-Lim's if torchaudio loads."""
    options.vocoder_options(arguments)
    if arguments.vocoder and arguments.via != "mel":
        raise ValueError(f"--vocoder inverts a mel, but --via is {arguments.via}. Add --via mel.")
    ours = _via_windows(arguments, device) if arguments.via == "windows" else _via_one_window(arguments, rate, device)
    try:
        options.torchaudio()
    except ImportError as error:
        report(f"{error} Going on without Griffin-Lim.")
        return [ours]
    peer = ours._replace(name="Griffin-Lim 32", measure=lambda x: map(ours.scored, x.split(_EXCERPT, -1)))
    return [ours, peer._replace(invert=partial(_griffin_lim, ours), finish=lambda restored, _: restored)]


def _remedy(arguments: Namespace) -> str:
    """Advice on the options that would give a better waveform than those in ``arguments``."""
    if arguments.windows == "polarized":
        is_refined = arguments.robust and arguments.n_iter >= 32
        return "Use --windows hermite, which bears more noise." if is_refined else "Add --robust --n-iter 32."
    if options.given_sizes(arguments) or arguments.dt:
        return f"Give --windows {arguments.windows} with no size, hop or --dt, which selects the family for recordings."
    if arguments.n_iter == 0:
        return "Refine the result: add --n-iter 8" + (", in place of --algorithm." if arguments.algorithm else ".")
    return "These windows need magnitudes with less noise."


def _diagnosis(arguments: Namespace, waveform: Tensor, restored: Tensor) -> list[str]:
    """The notes that tell signs which flipped in pauses from damage that is heard."""
    snr = _snr(waveform, restored)
    by_parts = _snr(waveform, align_parts(waveform, restored))
    expected = min(-_decibels(arguments.noise) - _POOR_UNDER_NOISE, _POOR)
    note = f"With each part between pauses at its better sign, the SNR is {by_parts:.1f} dB."
    if by_parts < expected:
        return [f"{note} That is poor too, so the sound itself is damaged. {_remedy(arguments)}"]
    if snr < expected:
        stored = "A measurement file, and any output here, has the few signs that follow a silence."
        return [f"{note} So the signs flipped only in pauses, which is not heard. {stored}"]
    return [note] if arguments.noise else []


@torch.inference_mode()
def roundtrip(arguments: Namespace) -> int:
    """Keep only the magnitudes of a recording, invert them, and print the result beside Griffin-Lim's."""
    device = options.device(arguments)
    file = arguments.file
    outputs = arguments.output, arguments.griffin_lim
    if file is None:
        waveform = synthetic_voice(64000, generator=torch.Generator().manual_seed(0))[None]
        rate = 16000
    else:
        with reading(file, AUDIO):
            waveform, rate = read_audio(file)
    for output, other in ((outputs[0], file), (outputs[1], file), outputs):
        if output is not None and format_of(output) and other is not None and same_file(output, other):
            raise FileError(output, "the output would replace the recording or the other output. Choose another name.")
    routes = _routes(arguments, rate, device)
    channels, length = waveform.shape
    print(
        f"{file or 'a synthetic signal'}: {length / rate:.2f} s at {rate} Hz, {channels} channel(s)\n{routes[0].about}"
    )
    if arguments.noise:
        print(f"noise: {100 * arguments.noise:g} % on each magnitude, also on Griffin-Lim's")
    print(f"{'':<16}{'SNR':>11}{'spectral convergence':>24}{'time':>12}")
    notes = ["SNR compares the waveforms: higher is better. Spectral convergence compares magnitudes: lower is better."]
    for route, output in zip(routes, outputs, strict=False):
        measure = partial(_noisy, route.measure, arguments.noise) if arguments.noise else route.measure
        restored, seconds = best_run(route.name, measure, route.invert, waveform, device)
        print(_row(route.name, waveform, restored, seconds, route.scored))
        if arguments.via == "windows" and route is routes[0]:
            notes += _diagnosis(arguments, waveform, restored)
        if output is not None:
            write_audio(output, route.finish(restored, waveform), rate)
    if arguments.via != "windows":
        notes.append("One window's magnitudes give back the sound, but not the waveform, so the SNR is low.")
    print("\n".join(notes))
    return 0
