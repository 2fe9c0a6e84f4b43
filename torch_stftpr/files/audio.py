"""Audio files, read and written in blocks."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import torch
from torch import Tensor

from .. import _checks
from .paths import FileError, PathLike, check_limits, whole_file

BLOCK = 2**18
# For each name, libsndfile's container and encoding. Only floating point loses nothing and never clips.
FORMATS = {"wav": ("WAV", "FLOAT"), "wav16": ("WAV", "PCM_16"), "wav24": ("WAV", "PCM_24"), "flac": ("FLAC", "PCM_24")}
# What programs that write to a pipe put where the size of the data belongs.
_UNKNOWN_SIZE = 0xFFFFFFFF


class _Sequential(soundfile.SoundFile):
    """A file that is passed through once."""

    def seekable(self) -> bool:
        """soundfile would seek after every read, which restarts an MP3 decoder and leaves a click between blocks."""
        return False

    def flush(self) -> None:
        """soundfile would wait for the disk on closing, which ``whole_file`` does once the header is final."""


def _native(path: PathLike) -> str | bytes:
    return os.fspath(path) if os.name == "nt" else os.fsencode(path)


def _decoded_length(sound: _Sequential) -> int:
    return sum(iter(lambda: len(sound.read(BLOCK, "float32")), 0))


class AudioReader:
    """An audio file with a checked header: ``sample_rate``, ``channels`` and ``length``."""

    def __init__(self, path: PathLike) -> None:
        self.path = path
        try:
            with open(path, "rb") as raw:
                head = raw.read(BLOCK)
            with _Sequential(_native(path)) as sound:
                self.sample_rate, self.channels, self.length = sound.samplerate, sound.channels, sound.frames
                log = sound.extra_info
                if sound.format == "MP3" and not re.search(b"Xing|Info", head):  # Its length is only an estimate.
                    self.length = _decoded_length(sound)
        except (OSError, soundfile.SoundFileError, TypeError) as error:
            raise FileError(path, error) from error
        # libsndfile reads what is left of a truncated file, and mentions that in its log alone.
        short = re.search(r"^\s*(?:data|SSND|Data Size)\s*: (\d+) \(should be (\d+)\)", log, re.MULTILINE)
        if (short and int(short[2]) < int(short[1]) != _UNKNOWN_SIZE) or re.search(
            "end-of-stream|unexpectedly", log, re.I
        ):
            raise FileError(path, "the file is truncated: it ends before its header says. Copy or export it again.")
        check_limits(path, channels=self.channels, sample_rate=self.sample_rate, length=self.length)

    def blocks(self, size: int = BLOCK, start: int = 0) -> Iterator[Tensor]:
        """The samples from ``start`` on, as float32 ``(channel, time)`` blocks of at most ``size``."""
        try:
            with _Sequential(_native(self.path)) as sound:
                if start:
                    sound.seek(start)
                for position in range(start, self.length, size):
                    wanted = min(size, self.length - position)
                    block = sound.read(wanted, "float32", always_2d=True)
                    if len(block) < wanted:
                        raise FileError(
                            self.path, f"the file is truncated at sample {position + len(block)} of {self.length}."
                        )
                    if not np.isfinite(block).all():
                        raise FileError(self.path, "samples must be finite, but some are NaN or infinite. Repair them.")
                    yield torch.from_numpy(np.ascontiguousarray(block.T))
        except soundfile.SoundFileError as error:
            raise FileError(self.path, error) from error


def read_audio(path: PathLike) -> tuple[Tensor, int]:
    """A whole file as float32 ``(channel, time)``, and its sample rate. Raises ``FileError`` if it is damaged."""
    reader = AudioReader(path)
    return torch.cat(list(reader.blocks()), -1), reader.sample_rate


def write_blocks(
    path: PathLike, blocks: Iterable[Tensor], sample_rate: int, shape: tuple[int, int], audio_format: str = "wav"
) -> None:
    """Write ``blocks`` that add up to ``shape`` ``(channel, time)``, whole or not at all."""
    container, encoding = FORMATS[_checks.one_of("audio_format", audio_format, FORMATS)]
    container = "RF64" if container == "WAV" and 4 * shape[0] * shape[1] > 2**32 - 2**16 else container
    with whole_file(path) as stream:
        try:
            with _Sequential(_native(stream.name), "w", sample_rate, shape[0], encoding, format=container) as sound:
                for block in blocks:
                    sound.write(_encoded(path, block, encoding))
        except (soundfile.SoundFileError, AssertionError) as error:  # soundfile asserts that a write was complete.
            cause = getattr(error, "error_string", "the disk is full")
            raise FileError(path, f"could not be written as {audio_format}: {cause}") from error
        if (written := _samples_in(stream.name)) != shape[1]:
            raise FileError(path, f"only {written} of {shape[1]} samples could be written. Is the disk full?")


def _samples_in(path: PathLike) -> int:
    """How long a new file really is. An encoder's last bytes are written on closing, where errors go unreported."""
    try:
        with _Sequential(_native(path)) as sound:
            return _decoded_length(sound) if sound.format == "FLAC" else sound.frames
    except soundfile.SoundFileError:
        return 0


def _encoded(path: PathLike, block: Tensor, encoding: str) -> Any:
    samples = block.detach().cpu().float().numpy().T
    peak = float(np.abs(samples).max(initial=0))
    if not np.isfinite(peak):
        raise FileError(path, "samples must be finite, but some are NaN or infinite. Check the magnitudes.")
    if encoding == "FLOAT":
        return samples
    if peak > 1.001:
        raise FileError(path, f"whole-number formats hold samples up to 1, but one is {peak:.3g}. Use the format wav.")
    steps = 2 ** (int(encoding.removeprefix("PCM_")) - 1)
    return np.clip(np.rint(samples * steps), -steps, steps - 1).astype(np.int32) * (2**31 // steps)


def write_audio(path: PathLike, waveform: Tensor, sample_rate: int, *, audio_format: str | None = None) -> None:
    """Write ``(channel, time)`` or ``(time,)`` as ``wav`` (float32), ``wav16``, ``wav24`` or ``flac``.

    The format defaults to the suffix of ``path``.
    """
    _checks.floating("waveform", waveform, "(channel, time)", 1)
    waveform = waveform.reshape(-1, waveform.shape[-1])
    shape = (waveform.shape[0], waveform.shape[1])
    write_blocks(path, waveform.split(BLOCK, -1), sample_rate, shape, audio_format or format_of(path))


def format_of(path: PathLike) -> str:
    """The format that the suffix of ``path`` asks for."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".wav", ".flac"):
        raise FileError(path, f"audio is written as .wav or .flac, but the suffix is {suffix!r}. Use one of those.")
    return suffix[1:]
