"""``stftpr roundtrip``."""

import math
import time
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator

import torch
import torchaudio
from torch import Tensor
from tqdm import tqdm

from ..files import FileError, read_audio, restore_signs, write_audio
from ..files.audio import format_of
from ..framing import fit
from ..inversion.auto import InverseSTFTMagnitude
from ..inversion.streaming.pieces import block_frames, invert_blocks, measure_blocks
from ..metrics import relative_error
from ..signals import synthetic_voice
from . import options

# The spectrogram that Griffin-Lim is given, and that both methods are scored on, in excerpts of this many samples.
_N_FFT, _HOP, _EXCERPT = 512, 128, 2**19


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


def _row(name: str, waveform: Tensor, restored: Tensor, seconds: float, spectrogram: Callable[[Tensor], Tensor]) -> str:
    """The worst channel's SNR, and the spectral convergence over all channels."""
    error = max(float(relative_error(x, y)) for x, y in zip(waveform, restored, strict=True))
    misfit = energy = 0.0
    for x, y in zip(waveform.split(_EXCERPT, -1), restored.split(_EXCERPT, -1), strict=True):
        reference = spectrogram(x).double()
        misfit += float((spectrogram(y) - reference).square().sum())
        energy += float(reference.square().sum())
    convergence = _decibels(math.sqrt(misfit / energy) if energy else 0)
    return f"{name:<16}{-_decibels(error):>8.1f} dB{convergence:>21.1f} dB{seconds:>10.3f} s"


@torch.inference_mode()
def roundtrip(arguments: Namespace) -> int:
    """Keep only the magnitudes of a recording, invert them, and print the result beside Griffin-Lim's."""
    device, file, output = options.device(arguments), arguments.file, arguments.output
    spec = options.measurement(arguments).to(device)
    invert = InverseSTFTMagnitude(spec, n_iter=arguments.n_iter, robust=arguments.robust)
    if file is None:
        waveform, rate = synthetic_voice(64000, generator=torch.Generator().manual_seed(0))[None], 16000
    else:
        waveform, rate = read_audio(file)
    if output is not None and format_of(output) and file is not None and output.exists() and output.samefile(file):
        raise FileError(output, "the output would replace the recording. Choose another name.")
    channels, length = waveform.shape
    plain = torchaudio.transforms.Spectrogram(_N_FFT, hop_length=_HOP, power=1).to(device)

    def spectrogram(x: Tensor) -> Tensor:
        return plain(fit(x, max(x.shape[-1], _N_FFT)).to(device))

    def griffin_lim(x: Tensor) -> Tensor:
        peer = torchaudio.transforms.GriffinLim(_N_FFT, hop_length=_HOP, power=1, length=max(x.shape[-1], _N_FFT))
        (magnitude,) = preparing.time(map(spectrogram, [x]))
        return peer.to(device)(magnitude)[:, : x.shape[-1]]

    invert(spec(waveform[:, : 4 * spec.framing.n_fft].to(device)))  # Pays for loading the FFT library.
    print(f"{file or 'a made signal'}: {length / rate:.2f} s at {rate} Hz, {channels} channel(s)\n{spec.windows}")
    preparing = _Stopwatch(device)
    blocks = (block.to(device) for block in waveform.split(block_frames(spec, channels) * spec.framing.hop_length, -1))
    methods = {
        arguments.windows: invert_blocks(invert, preparing.time(measure_blocks(spec, blocks)), length),
        "Griffin-Lim 32": map(griffin_lim, waveform.split(_EXCERPT, -1)),
    }
    print(f"{'':<16}{'SNR':>11}{'spectral convergence':>24}{'time':>12}")
    for name, results in methods.items():
        preparing.seconds, total, parts = 0.0, _Stopwatch(device), []
        with tqdm(total=length, desc=name, unit="sample", unit_scale=True, leave=False, disable=None) as bar:
            for part in total.time(results):
                parts.append(part.cpu())
                bar.update(part.shape[-1])
        restored = torch.cat(parts, -1)
        print(_row(name, waveform, restored, total.seconds - preparing.seconds, spectrogram))
        if output is not None and name == arguments.windows:
            write_audio(output, restore_signs(restored, spec), rate)
    return 0
