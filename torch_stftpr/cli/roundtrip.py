"""``stftpr roundtrip``."""

import math
import time
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from ..files import FileError, read_audio, restore_signs, write_audio
from ..files.audio_writer import format_of
from ..files.paths import same_file
from ..files.signs import find_signs
from ..framing import fit
from ..inversion.auto import InverseSTFTMagnitude
from ..inversion.spectrogram import MelSpectrogramInversion, SpectrogramInversion
from ..inversion.spectrogram.base import OneWindowInversion
from ..inversion.streaming import pieces
from ..measurement import STFTMagnitude
from ..metrics import relative_error
from ..signals import synthetic_voice
from ..windows import PolarizedWindows
from . import options, report
from .parser import UNSET

# Griffin-Lim and the scores take excerpts of this many samples, which bounds their memory.
_EXCERPT = 2**19
_N_MELS = 80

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


class _Stopwatch:
    def __init__(self, device: torch.device) -> None:
        self.seconds, self._device = 0.0, device

    def _now(self) -> float:
        if self._device.type == "cuda":
            torch.cuda.synchronize(self._device)
        return time.perf_counter()

    def time(self, items: Iterable[Tensor]) -> Iterator[Tensor]:
        """Pass ``items`` on, adding up the time that it takes to make them."""
        start = self._now()
        for item in items:
            self.seconds += self._now() - start
            yield item
            start = self._now()


def _decibels(ratio: float) -> float:
    return 20 * math.log10(ratio) if ratio > 0 else -math.inf


def _row(name: str, waveform: Tensor, restored: Tensor, seconds: float, spectrogram: Transform) -> str:
    """The worst channel's SNR, and the spectral convergence over all channels."""
    error = max(float(relative_error(x, y)) for x, y in zip(waveform, restored, strict=True))
    misfit = energy = 0.0
    for x, y in zip(waveform.split(_EXCERPT, -1), restored.split(_EXCERPT, -1), strict=True):
        reference = spectrogram(x).double()
        misfit += float((spectrogram(y) - reference).square().sum())
        energy += float(reference.square().sum())
    convergence = _decibels(math.sqrt(misfit / energy) if energy else 0)
    return f"{name:<16}{-_decibels(error):>8.1f} dB{convergence:>21.1f} dB{seconds:>10.3f} s"


def _measured(spec: STFTMagnitude, waveform: Tensor) -> Iterator[Tensor]:
    blocks = waveform.split(pieces.block_frames(spec, len(waveform)) * spec.framing.hop_length, -1)
    return pieces.measure_blocks(spec, (block.to(spec.windows.device) for block in blocks))


def _via_windows(arguments: Namespace, device: torch.device) -> _Route:
    spec = options.measurement(arguments).to(device)
    invert = InverseSTFTMagnitude(spec, n_iter=int(arguments.n_iter), robust=arguments.robust)
    return _Route(
        arguments.windows,
        spec.windows,
        partial(_measured, spec),
        partial(pieces.invert_blocks, invert),
        lambda restored, original: restore_signs(restored, spec, find_signs([original], spec)),
        STFTMagnitude(PolarizedWindows(512, 128)).to(device),
    )


def _via_one_window(arguments: Namespace, rate: int, device: torch.device) -> _Route:
    if arguments.robust or not isinstance(options.measurement(arguments).windows, PolarizedWindows):
        raise ValueError(f"--via {arguments.via} has one window, so --windows and --robust do not apply. Drop them.")
    plain = STFTMagnitude(PolarizedWindows(arguments.n_fft or 1024, arguments.hop_length)).to(device)
    n_fft, hop, filterbank = plain.framing.n_fft, plain.framing.hop_length, None
    settings: dict[str, Any] = {"power": 1} | ({} if arguments.n_iter is UNSET else {"n_iter": arguments.n_iter})
    invert: OneWindowInversion
    if arguments.via == "mel":
        bands = plain.n_bins, 0, rate // 2, _N_MELS, rate, "slaney", "slaney"
        filterbank = options.torchaudio().functional.melscale_fbanks(*bands).to(device)
        invert = MelSpectrogramInversion.from_filterbank(filterbank, rate, n_fft, hop, **settings)
    else:
        invert = SpectrogramInversion(n_fft, hop_length=hop, **settings)

    def measure(waveform: Tensor) -> Iterator[Tensor]:
        return (route.banded(block[:, 0]) for block in _measured(plain, waveform))

    restore = partial(pieces.invert_spectrogram_blocks, invert.to(device))
    route = _Route(arguments.via, invert, measure, restore, lambda restored, _: restored, plain, filterbank)
    return route


def _griffin_lim(route: _Route, magnitudes: Iterable[Tensor], length: int) -> Iterator[Tensor]:
    """torchaudio's Griffin-Lim on each excerpt; for a mel, after the pseudo-inverse that ``InverseMelScale`` takes."""
    n_fft, hop = route.plain.framing.n_fft, route.plain.framing.hop_length
    for start, magnitude in zip(range(0, length, _EXCERPT), magnitudes, strict=True):
        count = min(length - start, _EXCERPT)
        if route.filterbank is not None:
            magnitude = (torch.linalg.pinv(route.filterbank.T) @ magnitude).relu()
        peer = options.torchaudio().transforms.GriffinLim(n_fft, hop_length=hop, power=1, length=max(count, n_fft))
        yield peer.to(magnitude.device)(magnitude)[:, :count]


def _routes(arguments: Namespace, rate: int, device: torch.device) -> list[_Route]:
    """Ours, and Griffin-Lim's if torchaudio loads."""
    ours = _via_windows(arguments, device) if arguments.via == "windows" else _via_one_window(arguments, rate, device)
    try:
        options.torchaudio()
    except ImportError as error:
        report(f"{error} Going on without Griffin-Lim.")
        return [ours]
    peer = ours._replace(name="Griffin-Lim 32", measure=lambda x: map(ours.scored, x.split(_EXCERPT, -1)))
    return [ours, peer._replace(invert=partial(_griffin_lim, ours), finish=lambda restored, _: restored)]


@torch.inference_mode()
def roundtrip(arguments: Namespace) -> int:
    """Keep only the magnitudes of a recording, invert them, and print the result beside Griffin-Lim's."""
    device, file, outputs = options.device(arguments), arguments.file, (arguments.output, arguments.griffin_lim)
    if file is None:
        waveform, rate = synthetic_voice(64000, generator=torch.Generator().manual_seed(0))[None], 16000
    else:
        waveform, rate = read_audio(file)
    for output, other in ((outputs[0], file), (outputs[1], file), outputs):
        if output is not None and format_of(output) and other is not None and same_file(output, other):
            raise FileError(output, "the output would replace the recording or the other output. Choose another name.")
    routes, (channels, length) = _routes(arguments, rate, device), waveform.shape
    first = waveform[:, :2048]
    list(routes[0].invert(routes[0].measure(first), first.shape[-1]))  # Pays for loading the FFT library.
    print(f"{file or 'a made signal'}: {length / rate:.2f} s at {rate} Hz, {channels} channel(s)\n{routes[0].about}")
    print(f"{'':<16}{'SNR':>11}{'spectral convergence':>24}{'time':>12}")
    for route, output in zip(routes, outputs, strict=False):
        preparing, total, parts = _Stopwatch(device), _Stopwatch(device), []
        with tqdm(total=length, desc=route.name, unit="sample", unit_scale=True, leave=False, disable=None) as bar:
            for part in total.time(route.invert(preparing.time(route.measure(waveform)), length)):
                parts.append(part.cpu())
                bar.update(part.shape[-1])
        restored = torch.cat(parts, -1)
        print(_row(route.name, waveform, restored, total.seconds - preparing.seconds, route.scored))
        if output is not None:
            write_audio(output, route.finish(restored, waveform), rate)
    print(
        "SNR compares the waveforms: higher is better. Spectral convergence compares the magnitudes: lower is better."
    )
    if arguments.via != "windows":
        print("One window's magnitudes give back the sound, but not the waveform, so the SNR is low.")
    return 0
