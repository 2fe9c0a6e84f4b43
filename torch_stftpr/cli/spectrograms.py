"""``stftpr invert`` on plain spectrograms and mel spectrograms."""

from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..core.plausibility import looks_logarithmic, rescaled
from ..files import FileError
from ..files.audio_writer import write_blocks
from ..files.pictures import PICTURE_SUFFIXES, read_picture, riffusion_settings
from ..files.spectrograms import SpectrogramReader, is_tensor_file
from ..pipeline.driver import invert, invert_blocks
from ..pipeline.feature_stages import FromLog
from ..pipeline.inverse_chain import InverseChain
from ..pipeline.request import Request
from ..stft.splitting import spectrogram_block_frames
from .file_kinds import ARRAY, MEASUREMENT, reading
from .front_end import Described, inverse_from_options, takes_pictures
from .messages import report
from .outputs import AudioOutput
from .pipeline import Loaded
from .plan import Job

# The peak of a result that is not silent should lie between these. Full scale is 1.
_QUIETEST = 1e-5
_LOUDEST = 10.0
_CHECK_SCALE = "Check --scale and --power, and whether the values were shifted, as the grey levels of a picture are."


class InvertSpectrograms(AudioOutput):
    """Files of arrays, tensors or pictures to audio files."""

    def __init__(
        self, chain: InverseChain, front: Described, arguments: Namespace, audio_format: str, device: torch.device
    ) -> None:
        super().__init__(audio_format, front.settings)
        self.chain = chain.to(device)
        self.inversion = self.chain.inversion
        self.sample_rate = front.sample_rate
        self.arguments = arguments
        self.device = device

    def load(self, job: Job) -> Loaded:
        usual = "frames-rows" if self.chain.layout.frames_first else "rows-frames"
        is_picture = takes_pictures(self.arguments) and job.source.suffix.lower() in PICTURE_SUFFIXES
        picture = partial(read_picture, colormap=self.arguments.colormap) if is_picture else None
        with nullcontext() if is_picture or is_tensor_file(job.source) else reading(job.source, MEASUREMENT, ARRAY):
            reader = SpectrogramReader(job.source, self.chain.layout.rows, self.arguments.layout, usual, picture)
        if reader.channels > 2:
            report(
                f"{job.source}: its {reader.channels} spectrograms are taken for the channels of one sound. If they "
                "are a batch, save each as a file of its own."
            )
        if reader.is_guessed:
            report(f"{job.source}: the array is square, and is read as {usual}. If it is not, add --layout.")
        # The iteration amplifies the rounding of a padded batch. A GPU needs batches, but the CPU gains little by them.
        long = self.device.type == "cpu" or reader.n_frames > spectrogram_block_frames(
            self.inversion.n_fft, reader.channels
        )
        values = (self.inversion.n_fft // 2 + 1) * reader.n_frames
        return Loaded(job, reader, long, heavy=True, group=reader.channels, values=values)

    def _blocks(self, reader: SpectrogramReader) -> Iterator[Tensor]:
        is_undone = self.chain.found or any(isinstance(stage, FromLog) for stage in self.chain.before)
        scale = "" if is_undone else self.inversion.scale
        for block in reader.blocks(spectrogram_block_frames(self.inversion.n_fft, reader.channels)):
            if scale == "linear" and looks_logarithmic(block):
                problem = f"its values go down to {block.min():.3g}, like logarithms. Add --scale log, log10 or db."
                raise FileError(reader.path, problem)
            if not self.chain.before and (problem := rescaled(block, scale)):
                report(f"{reader.path}: {problem}")
                scale = ""  # Once is enough.
            yield self.chain.layout.unstacked(block.to(self.device))

    def _length(self, item: Loaded) -> int:
        return self.chain.shortest(item.reader.n_frames * self.chain.layout.stack)

    def compute(self, batch: Sequence[Loaded]) -> Sequence[Callable[[], None]]:
        arrays = [torch.cat(list(self._blocks(item.reader)), -1) for item in batch]
        padded = pad_sequence([array.movedim(-1, 0) for array in arrays]).movedim(0, -1)
        lengths = [self._length(item) for item in batch]
        ends = torch.tensor(lengths)[:, None].expand(padded.shape[:2]) if len(batch) > 1 else None
        signals = invert(self.chain, padded, Request(max(lengths), ends)).cpu()
        files = zip(batch, signals, lengths, strict=True)
        return [partial(self._write, item, [signal[:, :length]]) for item, signal, length in files]

    def stream(self, item: Loaded) -> None:
        self._write(item, invert_blocks(self.chain, self._blocks(item.reader), self._length(item)))

    def _write(self, item: Loaded, blocks: Iterable[Tensor]) -> None:
        shape = item.reader.channels, self._length(item)
        write_blocks(item.job.target, _watched(item.job, blocks), self.sample_rate, shape, self.how)


class InvertRiffusion(InvertSpectrograms):
    """Riffusion's pictures to audio files, one at a time, since each has settings of its own in its EXIF."""

    def load(self, job: Job) -> Loaded:
        return Loaded(job, None, long=True, heavy=True, group=None, values=0)

    def stream(self, item: Loaded) -> None:
        source = item.job.source
        stored = riffusion_settings(source) if source.suffix.lower() in PICTURE_SUFFIXES else {}
        chain, front = inverse_from_options(self.arguments, **stored)
        task = InvertSpectrograms(chain, front, self.arguments, self.how.audio_format, self.device)
        task.stream(task.load(item.job))


def _watched(job: Job, blocks: Iterable[Tensor]) -> Iterator[Tensor]:
    """Pass ``blocks`` on, and say so if their level is absurd."""
    peak = 0.0
    for block in blocks:
        if not block.isfinite().all():
            raise FileError(job.source, f"its sound is too loud for any number. {_CHECK_SCALE}")
        peak = max(peak, float(block.abs().amax()) if block.numel() else 0)
        yield block
    if peak > _LOUDEST or 0 < peak < _QUIETEST:
        integers = " If the samples were 16-bit integers, all is well." if _LOUDEST < peak <= 2**16 else ""
        report(f"{job.source}: its sound peaks at {peak:.3g}, where full scale is 1. {_CHECK_SCALE}{integers}")
