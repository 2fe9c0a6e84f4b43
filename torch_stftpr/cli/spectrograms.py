"""``stftpr invert`` on plain spectrograms and mel spectrograms, whose settings come from the options."""

from argparse import Namespace
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .._checks import looks_logarithmic
from ..files import FileError
from ..files.audio_writer import write_blocks
from ..files.spectrograms import SpectrogramReader, mapped_array
from ..inversion.spectrogram import MelSpectrogramInversion, SpectrogramInversion
from ..inversion.spectrogram.base import OneWindowInversion
from ..inversion.streaming.pieces import invert_spectrogram_blocks, spectrogram_block_frames
from . import options
from .outputs import AudioOutput
from .parser import UNSET
from .pipeline import Loaded
from .plan import Job

_NEEDED = ("sample_rate", "n_fft", "hop_length", "power")
_STFT_OPTIONS = ("win_length", "pad_mode", "normalized", "scale")
_MEL_OPTIONS = ("n_mels", "mel_scale", "mel_norm", "f_min", "f_max")


def has_settings(arguments: Namespace) -> bool:
    """Whether the options describe a spectrogram at all."""
    return any(getattr(arguments, name) is not None for name in (*_NEEDED, *_MEL_OPTIONS, "filterbank"))


def _filterbank(arguments: Namespace) -> Tensor:
    if arguments.filterbank:
        return torch.tensor(mapped_array(arguments.filterbank).astype(float))
    rate, norm = arguments.sample_rate, arguments.mel_norm or arguments.mel_scale
    low, high = arguments.f_min or 0, arguments.f_max or rate // 2
    if not 0 <= low < high:
        raise ValueError(f"--f-min must lie between 0 and --f-max, but they are {low:g} and {high:g}. Check both.")
    sizes = arguments.n_fft // 2 + 1, low, high, arguments.n_mels, rate
    return options.torchaudio().functional.melscale_fbanks(
        *sizes, norm if norm == "slaney" else None, arguments.mel_scale
    )


def inversion(arguments: Namespace) -> OneWindowInversion:
    """The inversion that the options describe. Raises if one is missing, since a wrong guess would not show."""
    is_mel = any(getattr(arguments, name) is not None for name in _MEL_OPTIONS)
    if is_mel and arguments.filterbank:
        raise ValueError(
            "--filterbank describes the mel bands whole, but other options for them were given. Drop those."
        )
    needed = (*_NEEDED, "n_mels", "mel_scale") if is_mel else _NEEDED
    if missing := [f"--{name.replace('_', '-')}" for name in needed if getattr(arguments, name) is None]:
        hint = "" if is_mel or arguments.filterbank else " For a mel, add --n-mels and --mel-scale, or --filterbank."
        raise ValueError(f"a .npy file does not hold its settings. Add {', '.join(missing)}.{hint}")
    settings: dict[str, Any] = {name: getattr(arguments, name) for name in (*_NEEDED[1:], *_STFT_OPTIONS)}
    settings |= {"window_fn": getattr(torch, f"{arguments.window}_window"), "center": not arguments.no_center}
    settings |= {} if arguments.n_iter is UNSET else {"n_iter": arguments.n_iter}
    if is_mel or arguments.filterbank:
        return MelSpectrogramInversion.from_filterbank(_filterbank(arguments), arguments.sample_rate, **settings)
    return SpectrogramInversion(**settings)


class InvertSpectrograms(AudioOutput):
    """``.npy`` files to audio files."""

    def __init__(
        self, invert: OneWindowInversion, arguments: Namespace, audio_format: str, device: torch.device
    ) -> None:
        names = (*_NEEDED, *_STFT_OPTIONS, *_MEL_OPTIONS, "window", "no_center")
        super().__init__(audio_format, {name: getattr(arguments, name) for name in names} | {"n_iter": invert.n_iter})
        self.invert, self.sample_rate, self.device = invert.to(device), arguments.sample_rate, device

    def load(self, job: Job) -> Loaded:
        n_bins = self.invert.n_fft // 2 + 1
        reader = SpectrogramReader(job.source, getattr(self.invert, "n_mels", n_bins))
        long = reader.n_frames > spectrogram_block_frames(self.invert, reader.channels)
        return Loaded(job, reader, long, heavy=True, group=None, values=n_bins * reader.n_frames)

    def _blocks(self, reader: SpectrogramReader) -> Iterable[Tensor]:
        for block in reader.blocks(spectrogram_block_frames(self.invert, reader.channels)):
            if self.invert.scale == "linear" and looks_logarithmic(block):
                raise FileError(
                    reader.path,
                    f"its values go down to {block.min():.3g}, like logarithms. Add --scale log, log10 or db.",
                )
            yield block.to(self.device)

    def _length(self, item: Loaded) -> int:
        return self.invert.framing.output_length(item.reader.n_frames, None)

    def compute(self, batch: Sequence[Loaded]) -> Sequence[Callable[[], None]]:
        rows = [channel.T for item in batch for block in self._blocks(item.reader) for channel in block]
        lengths = torch.tensor([self._length(item) for item in batch for _ in range(item.reader.channels)])
        signals = self.invert(pad_sequence(rows, batch_first=True).mT, int(lengths.max()), lengths=lengths).cpu()
        files = zip(batch, signals.split([item.reader.channels for item in batch]), strict=True)
        return [partial(self._write, item, [signal[:, : self._length(item)]]) for item, signal in files]

    def stream(self, item: Loaded) -> None:
        self._write(item, invert_spectrogram_blocks(self.invert, self._blocks(item.reader), self._length(item)))

    def _write(self, item: Loaded, blocks: Iterable[Tensor]) -> None:
        shape = item.reader.channels, self._length(item)
        write_blocks(item.job.target, blocks, self.sample_rate, shape, self.how)
