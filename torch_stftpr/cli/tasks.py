"""The command's two tasks: audio files to measurement files, and back."""

import copy
import json
import math
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..files import AudioReader, FileError, MeasurementReader
from ..files.audio_writer import write_blocks
from ..files.measurements.settings import describe
from ..files.measurements.writer import write_frames
from ..files.signs import Blocks, SignFinder, Table, find_signs, signed_blocks
from ..stft.measurement import STFTMagnitude
from ..stft.splitting import BATCH_VALUES, block_frames
from ..stft.stream import measure_blocks
from .file_kinds import ARRAY, AUDIO, MEASUREMENT, reading
from .options import AnyInversion, Choice
from .outputs import AudioOutput
from .pipeline import Loaded, differences
from .plan import Job

# A file up to this size is read in one call, since each call may make a thread wait for the interpreter.
_PRELOAD_BYTES = 2**23
# From float16 magnitudes, the samples of a full-scale recording may come back this far above 1.
_HALF_ROUNDING = 0.05


def _lengths(batch: Sequence[Loaded]) -> Tensor | None:
    """The samples in each channel of each file, unless all are equal."""
    lengths = [item.reader.length for item in batch for _ in range(item.reader.channels)]
    return torch.tensor(lengths) if len(set(lengths)) > 1 else None


def _per_file(rows: Tensor, batch: Sequence[Loaded]) -> Iterator[tuple[Loaded, Tensor]]:
    return zip(batch, rows.split([item.reader.channels for item in batch]), strict=True)


class Measure:
    """Audio files to measurement files."""

    def __init__(self, spec: STFTMagnitude, precision: str, device: torch.device) -> None:
        self.spec = spec.to(device)
        self.precision = precision
        self.device = device
        self.dtype = torch.float64 if precision == "float64" else torch.float32

    def load(self, job: Job) -> Loaded:
        with reading(job.source, AUDIO):
            reader = AudioReader(job.source)
        spec = self.spec
        values = spec.windows.n_windows * spec.n_bins * spec.framing.n_frames(reader.length)
        return Loaded(job, reader, values * reader.channels > BATCH_VALUES, heavy=False, group=None, values=values)

    def compute(self, batch: Sequence[Loaded]) -> Sequence[Callable[[], None]]:
        signals = [torch.cat(list(item.reader.blocks()), -1) for item in batch]
        padded = pad_sequence([channel for signal in signals for channel in signal], batch_first=True)
        magnitudes = self.spec(padded.to(self.device, self.dtype), lengths=_lengths(batch)).cpu()
        writers: list[Callable[[], None]] = []
        for (item, rows), signal in zip(_per_file(magnitudes, batch), signals, strict=True):
            frames = rows[..., : self.spec.framing.n_frames(item.reader.length)]
            writers.append(partial(self._write, item, [frames], partial(find_signs, [signal], self.spec)))
        return writers

    def stream(self, item: Loaded) -> None:
        reader = item.reader
        spec = self.spec
        finder = SignFinder(self.spec)
        blocks = finder.watch(reader.blocks(block_frames(spec, reader.channels) * spec.framing.hop_length))
        self._write(item, measure_blocks(spec, (block.to(self.device, self.dtype) for block in blocks)), finder.table)

    def difference(self, job: Job) -> str:
        try:
            reader = MeasurementReader(job.target)
        except FileError:
            return ""
        stored = reader.settings
        wanted = json.loads(json.dumps(describe(self.spec)[0]))
        if stored["family"] != wanted["family"]:
            return differences({"windows": stored["family"]}, {"windows": wanted["family"]})
        stored = stored | {"precision": reader.dtype.name}
        wanted |= {"precision": self.precision}
        # The angles and the default dt follow from the sizes, so a difference in those is named first.
        for names in ([name for name in wanted if name not in ("angles", "dt")], {"dt"} & set(wanted)):
            if found := differences({name: stored.get(name) for name in names}, {name: wanted[name] for name in names}):
                return found
        is_same = torch.allclose(reader.spec.windows.snapshot(), self.spec.windows.snapshot(), atol=1e-6)
        return "" if is_same else "windows of another shape"

    def _write(self, item: Loaded, frames: Iterable[Tensor], signs: Callable[[], Table]) -> None:
        rate = item.reader.sample_rate
        shape = (item.reader.channels, item.reader.length)
        write_frames(item.job.target, frames, self.spec, rate, shape, signs, self.precision)


class Invert(AudioOutput):
    """Measurement files to audio files."""

    def __init__(self, choice: Choice, audio_format: str, device: torch.device) -> None:
        algorithm = None if choice.algorithm == "least-squares" else choice.algorithm  # That is the default.
        super().__init__(audio_format, choice._replace(algorithm=algorithm)._asdict())
        self.choice = choice
        self.device = device
        self._last: tuple[STFTMagnitude, AnyInversion] | None = None
        self._was_heavy = False

    def _inversion(self, spec: STFTMagnitude) -> AnyInversion:
        last = self._last  # Another thread may replace it meanwhile.
        if last is None or last[0] is not spec:
            invert = self.choice.inversion(copy.deepcopy(spec))
            last = self._last = spec, invert.to(self.device)
        return last[1]

    def load(self, job: Job) -> Loaded:
        slow = self.choice.n_iter > 0 or self.choice.robust
        # A heavy file waits its turn, and must not do so in memory. It is likely to be of the same kind as the last.
        preload = not (slow or self._was_heavy) and job.size <= _PRELOAD_BYTES
        with reading(job.source, MEASUREMENT, ARRAY):
            reader = MeasurementReader(job.source, preload=preload)
        long = math.prod(reader.shape) > BATCH_VALUES and reader.spec.framing.pad_mode != "circular"
        heavy = self._was_heavy = slow or reader.settings["family"] != "polarized"
        reader = MeasurementReader(job.source) if preload and (heavy or long) else reader
        return Loaded(job, reader, long, heavy, (reader.spec, reader.dtype), math.prod(reader.shape[1:]))

    def compute(self, batch: Sequence[Loaded]) -> Sequence[Callable[[], None]]:
        longest = max((item.reader for item in batch), key=lambda reader: reader.length)
        channels = sum(item.reader.channels for item in batch)
        _, n_windows, n_bins, n_frames = longest.shape
        dtype = torch.float64 if longest.dtype.itemsize > 4 else torch.float32
        # Frames are the outer axis in memory, as the inversion wants them.
        magnitudes = torch.empty(channels, n_windows, n_frames, n_bins, dtype=dtype).mT
        for item, rows in _per_file(magnitudes, batch):
            item.reader.read_into(rows)
        signals = self._inversion(longest.spec)(magnitudes.to(self.device), longest.length, lengths=_lengths(batch))
        files = _per_file(signals.cpu(), batch)
        return [partial(self._write, item, partial(list, [rows[:, : item.reader.length]])) for item, rows in files]

    def stream(self, item: Loaded) -> None:
        """Invert a long file by way of a temporary one, since a part's sign depends on its loudest sample."""
        reader = item.reader
        folder = item.job.target.parent
        frames = (block.to(self.device) for block in reader.blocks(block_frames(reader.spec, reader.channels)))
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as spool:
            for block in self._inversion(reader.spec).invert_blocks(frames, reader.length):
                spool.write(block.float().cpu().numpy().T.tobytes())

            def blocks() -> Iterator[Tensor]:
                spool.seek(0)
                while data := spool.read(2**20 * reader.channels):
                    yield torch.from_numpy(np.frombuffer(data, np.float32).reshape(-1, reader.channels).T.copy())

            self._write(item, blocks)

    def _write(self, item: Loaded, blocks: Blocks) -> None:
        reader = item.reader
        signed = signed_blocks(blocks, reader.signs, reader.spec)
        how = self.how._replace(rounding=_HALF_ROUNDING) if reader.dtype.itemsize == 2 else self.how
        write_blocks(item.job.target, signed, reader.sample_rate, (reader.channels, reader.length), how)
