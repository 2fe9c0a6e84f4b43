"""The two directions of conversion."""

import copy
import math
import tempfile
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ..files import AudioReader, MeasurementReader
from ..files.audio import write_blocks
from ..files.measurements import write_frames
from ..files.signs import Blocks, SignFinder, find_signs, signed_blocks
from ..inversion.auto import InverseSTFTMagnitude
from ..inversion.pieces import block_frames, invert_blocks, measure_blocks
from ..measurement import STFTMagnitude
from .pipeline import BATCH_VALUES, Loaded
from .plan import Job


def _padded(batch: Sequence[Loaded], device: torch.device) -> tuple[Tensor, Tensor | None]:
    """The channels of all files as one batch, padded along time, and the samples in each unless all are equal."""
    data = [item.data for item in batch if item.data is not None]
    lengths = [item.reader.length for item in batch for _ in range(item.reader.channels)]
    longest = max(data, key=lambda x: x.shape[-1])
    # Frames stay the outer axis in memory, as the inversion wants them.
    padded = longest.new_empty(len(lengths), *longest.transpose(-1, -2 if longest.ndim > 2 else -1).shape[1:])
    padded = padded.mT if longest.ndim > 2 else padded
    for rows, x in zip(padded.split([len(x) for x in data]), data, strict=True):
        rows[..., : x.shape[-1]], rows[..., x.shape[-1] :] = x, 0
    return padded.to(device), torch.tensor(lengths) if len(set(lengths)) > 1 else None


def _per_file(result: Tensor, batch: Sequence[Loaded]) -> Iterator[tuple[Loaded, Tensor]]:
    return zip(batch, result.cpu().split([item.reader.channels for item in batch]), strict=True)


class Measure:
    """Audio files to measurement files."""

    def __init__(self, spec: STFTMagnitude, precision: str, device: torch.device) -> None:
        self.spec, self.precision, self.device = spec.to(device), precision, device
        self.dtype = torch.float64 if precision == "float64" else torch.float32

    def load(self, job: Job) -> Loaded:
        reader, spec = AudioReader(job.source), self.spec
        values = spec.windows.n_windows * spec.n_bins * spec.framing.n_frames(reader.length)
        data = torch.cat(list(reader.blocks()), -1) if values * reader.channels <= BATCH_VALUES else None
        return Loaded(job, reader, data, None, values)

    def compute(self, batch: Sequence[Loaded]) -> Sequence[Tensor]:
        waveform, lengths = _padded(batch, self.device)
        results = _per_file(self.spec(waveform.to(self.dtype), lengths=lengths), batch)
        return [magnitude[..., : self.spec.framing.n_frames(item.reader.length)] for item, magnitude in results]

    def save(self, item: Loaded, result: Tensor) -> None:
        assert item.data is not None
        reader, signs = item.reader, find_signs([item.data], self.spec)
        shape = (reader.channels, reader.length)
        write_frames(item.job.target, [result], self.spec, reader.sample_rate, shape, lambda: signs, self.precision)

    def stream(self, item: Loaded) -> None:
        reader, spec, finder = item.reader, self.spec, SignFinder(self.spec)
        blocks = finder.watch(reader.blocks(block_frames(spec, reader.channels) * spec.framing.hop_length))
        frames = measure_blocks(spec, (block.to(self.device, self.dtype) for block in blocks))
        shape = (reader.channels, reader.length)
        write_frames(item.job.target, frames, spec, reader.sample_rate, shape, finder.table, self.precision)


class Invert:
    """Measurement files to audio files."""

    def __init__(self, n_iter: int, robust: bool, audio_format: str, device: torch.device) -> None:
        self.n_iter, self.robust, self.audio_format, self.device = n_iter, robust, audio_format, device
        self._last: tuple[STFTMagnitude, InverseSTFTMagnitude] | None = None

    def _inversion(self, spec: STFTMagnitude) -> InverseSTFTMagnitude:
        if self._last is None or self._last[0] is not spec:
            invert = InverseSTFTMagnitude(copy.deepcopy(spec), n_iter=self.n_iter, robust=self.robust)
            self._last = spec, invert.to(self.device)
        return self._last[1]

    def load(self, job: Job) -> Loaded:
        reader, data = MeasurementReader(job.source), None
        if math.prod(reader.shape) <= BATCH_VALUES or reader.spec.framing.pad_mode == "circular":
            (data,) = reader.blocks(reader.shape[-1])
        return Loaded(job, reader, data, (reader.spec, reader.dtype), math.prod(reader.shape[1:]))

    def compute(self, batch: Sequence[Loaded]) -> Sequence[Tensor]:
        (magnitude, lengths), longest = _padded(batch, self.device), max(item.reader.length for item in batch)
        results = _per_file(self._inversion(batch[0].reader.spec)(magnitude, longest, lengths=lengths), batch)
        return [waveform[:, : item.reader.length] for item, waveform in results]

    def save(self, item: Loaded, result: Tensor) -> None:
        self._write(item, lambda: [result])

    def stream(self, item: Loaded) -> None:
        """A part's sign is known only once its loudest sample is, so the signal waits in a temporary file."""
        reader, folder = item.reader, item.job.target.parent
        frames = (block.to(self.device) for block in reader.blocks(block_frames(reader.spec, reader.channels)))
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as spool:
            for block in invert_blocks(self._inversion(reader.spec), frames, reader.length):
                spool.write(block.float().cpu().numpy().T.tobytes())

            def blocks() -> Iterator[Tensor]:
                spool.seek(0)
                while data := spool.read(2**20 * reader.channels):
                    yield torch.from_numpy(np.frombuffer(data, np.float32).reshape(-1, reader.channels).T.copy())

            self._write(item, blocks)

    def _write(self, item: Loaded, blocks: Blocks) -> None:
        reader = item.reader
        signed = signed_blocks(blocks, reader.signs, reader.spec)
        write_blocks(item.job.target, signed, reader.sample_rate, (reader.channels, reader.length), self.audio_format)
