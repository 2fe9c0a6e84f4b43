"""Writing audio files, whole or not at all."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile
from torch import Tensor

from ..core import checks
from .audio import BLOCK
from .decoders import SoundFile
from .paths import FileError, PathLike
from .whole import whole_file

# For each name, libsndfile's container and encoding. Only floating point loses nothing and never clips.
FORMATS = {"wav": ("WAV", "FLOAT"), "wav16": ("WAV", "PCM_16"), "wav24": ("WAV", "PCM_24"), "flac": ("FLAC", "PCM_24")}


class Encoding(NamedTuple):
    """How to write a file."""

    audio_format: str = "wav"
    comment: str = ""
    rounding: float = 1e-3  # a whole-number format clips a sample up to this far above 1, and refuses a higher one


def write_blocks(
    path: PathLike, blocks: Iterable[Tensor], sample_rate: int, shape: tuple[int, int], how: Encoding
) -> None:
    """Write ``blocks`` that add up to ``shape`` ``(channel, time)``."""
    container, subtype = FORMATS[checks.one_of("audio_format", how.audio_format, FORMATS)]
    container = "RF64" if container == "WAV" and 4 * shape[0] * shape[1] > 2**32 - 2**16 else container
    with whole_file(path) as stream:
        try:
            with SoundFile(stream.name, "w", sample_rate, shape[0], subtype, format=container) as sound:
                if how.comment:
                    sound.comment = how.comment
                for block in blocks:
                    sound.write(_encoded(path, block, subtype, how.rounding))
        except (soundfile.SoundFileError, AssertionError) as error:  # soundfile asserts that a write was complete.
            _raise_the_systems_reason(stream.name)
            cause = getattr(error, "error_string", "the disk is full")
            raise FileError(path, f"could not be written as {how.audio_format}: {cause}") from error
        if (written := _samples_in(stream.name)) != shape[1]:
            _raise_the_systems_reason(stream.name)
            raise FileError(path, f"only {written} of {shape[1]} samples could be written. Is the disk full?")


def _raise_the_systems_reason(part: str) -> None:
    """Write on at the end of a ``part`` that failed. libsndfile hides the system's error, which this then raises."""
    with open(part, "ab") as stream:
        stream.write(bytes(2**16))


def stored_encoding(path: PathLike) -> Encoding | None:
    """The format and the comment of a file that ``write_blocks`` may have written."""
    try:
        with SoundFile(path) as sound:
            kind = sound.format.replace("RF64", "WAV"), sound.subtype
            return next((Encoding(name, sound.comment) for name in FORMATS if FORMATS[name] == kind), None)
    except (OSError, soundfile.SoundFileError):
        return None


def _samples_in(path: PathLike) -> int:
    """How long a new file really is. An encoder's last bytes are written on closing, where errors go unreported."""
    try:
        with SoundFile(path) as sound:
            return sum(iter(lambda: len(sound.read(BLOCK, "float32")), 0)) if sound.format == "FLAC" else sound.frames
    except soundfile.SoundFileError:
        return 0


def _encoded(path: PathLike, block: Tensor, subtype: str, rounding: float) -> Any:
    samples = block.detach().cpu().float().numpy().T
    peak = float(np.abs(samples).max(initial=0))
    if not np.isfinite(peak):
        raise FileError(path, "samples must be finite, but some are NaN or infinite. Check the magnitudes.")
    if subtype == "FLOAT":
        return samples
    if peak > 1 + rounding:
        raise FileError(path, f"whole-number formats hold samples up to 1, but one is {peak:.3g}. Use the format wav.")
    steps = 2 ** (int(subtype.removeprefix("PCM_")) - 1)
    return np.clip(np.rint(samples * steps), -steps, steps - 1).astype(np.int32) * (2**31 // steps)


def write_audio(path: PathLike, waveform: Tensor, sample_rate: int, *, audio_format: str | None = None) -> None:
    """Writes ``(channel, time)`` or ``(time,)`` as ``wav`` (float32), ``wav16``, ``wav24`` or ``flac``.

    The format defaults to the suffix of ``path``.

    Args:
        path: the path of the file.
        waveform: the samples.
        sample_rate: the sample rate, in Hz.
        audio_format: one of those four.
    """
    checks.floating("waveform", waveform, "(channel, time)", 1)
    waveform = waveform.reshape(-1, waveform.shape[-1])
    shape = (waveform.shape[0], waveform.shape[1])
    write_blocks(path, waveform.split(BLOCK, -1), sample_rate, shape, Encoding(audio_format or format_of(path)))


def format_of(path: PathLike) -> str:
    """The format that the suffix of ``path`` asks for."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".wav", ".flac"):
        raise FileError(path, f"audio is written as .wav or .flac, but the suffix is {suffix!r}. Use one of those.")
    return suffix[1:]
