"""The two decoders: libsndfile for what it reads exactly, and FFmpeg, through PyAV, for the rest."""

import io
import os
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import soundfile
from numpy.typing import NDArray

from .containers import Part, Truncated
from .paths import PathLike

# The channels of a WAV file, in their order, by FFmpeg's names.
_WAV_ORDER = "FL FR FC LFE BL BR FLC FRC BC SL SR TC TFL TFC TFR TBL TBC TBR".split()  # noqa: SIM905
# For each number of channels, where Vorbis keeps each of WAV's.
_FROM_VORBIS = {
    3: [0, 2, 1],
    5: [0, 2, 1, 3, 4],
    6: [0, 2, 1, 5, 3, 4],
    7: [0, 2, 1, 6, 5, 3, 4],
    8: [0, 2, 1, 7, 5, 6, 3, 4],
}
_DTYPES = {"u8": "u1", "s16": "i2", "s32": "i4", "s64": "i8", "flt": "f4", "dbl": "f8"}
# Formats whose header gives the exact number of samples, and no size in bytes.
_COUNTED = ("flac", "wv", "tta", "ape")
# Formats with no container, in which tags and padding between the frames are no damage.
_BARE = ("mp3", "aac")
_BLOCK = 2**16


class NoAudio(ValueError):
    """A whole file of another kind, such as a silent film."""


class Decoded(NamedTuple):
    """Some consecutive samples."""

    samples: NDArray[np.float32]  # (time, channel)
    sample_rate: int


class Header(NamedTuple):
    """The size of a recording."""

    sample_rate: int
    channels: int
    length: int


class SoundFile(soundfile.SoundFile):
    """libsndfile on a file that it opens and closes itself. Given a descriptor, it would not release it on Windows.

    It guesses from the name where it does not know the content, so ask ``libsndfile_header`` first.
    """

    def __init__(self, path: PathLike, *args: Any, **options: Any) -> None:
        name = os.fspath(path) if os.name == "nt" else os.fsencode(path)  # Not every name is valid UTF-8.
        super().__init__(name, *args, **options)

    def seekable(self) -> bool:
        """soundfile would seek after every read, which is slow in a compressed file."""
        return False

    def flush(self) -> None:
        """soundfile would wait for the disk on closing, which ``whole_file`` does once the header is final."""


class _Slice(io.RawIOBase):
    """A part of a file as a file with no name, so that FFmpeg goes by its content."""

    def __init__(self, stream: BinaryIO, part: Part) -> None:
        self._stream = stream
        self._start = part.start
        self._size = part.end - part.start
        self._at = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = max(offset + (0, self._at, self._size)[whence], 0)
        return self._at

    def tell(self) -> int:
        return self._at

    def readinto(self, buffer: Any) -> int:
        self._stream.seek(self._start + min(self._at, self._size))
        data = self._stream.read(min(len(buffer), max(self._size - self._at, 0)))
        buffer[: len(data)] = data
        self._at = self._at + len(data)
        return len(data)


def libsndfile_header(stream: BinaryIO, part: Part) -> Header | None:
    """The header of ``part``, if libsndfile knows the format by its content, and finds samples."""
    try:
        with soundfile.SoundFile(_Slice(stream, part)) as sound:
            if sound.frames == 0 or sound.subtype.startswith("MPEG"):
                return None
            return Header(sound.samplerate, sound.channels, part.length(sound.frames))
    except soundfile.SoundFileError:
        return None


def libsndfile_samples(sound: soundfile.SoundFile, count: int) -> NDArray[np.float32]:
    """The next ``count`` samples, with their channels in WAV's order."""
    samples = sound.read(count, "float32", always_2d=True)
    return (
        samples[:, _FROM_VORBIS[sound.channels]]
        if sound.format == "OGG" and sound.channels in _FROM_VORBIS
        else samples
    )


def libsndfile_frames(stream: BinaryIO, part: Part) -> Iterator[Decoded]:
    """All the samples of one ``part`` of a joined file."""
    with soundfile.SoundFile(_Slice(stream, part)) as sound:
        length = part.length(sound.frames)
        for start in range(0, length, _BLOCK):
            yield Decoded(libsndfile_samples(sound, min(_BLOCK, length - start)), sound.samplerate)


def _samples(frame: Any) -> NDArray[np.float32]:
    """A decoded frame as ``(time, channel)`` within ±1, with its channels in WAV's order."""
    names = [channel.name for channel in frame.layout.channels]
    planar = frame.format.is_planar
    dtype = _DTYPES[frame.format.packed.name]
    count = frame.samples * (1 if planar else len(names))
    values = np.stack([np.frombuffer(plane, dtype, count) for plane in frame.planes], 1).reshape(-1, len(names))
    if values.dtype.kind != "f":
        half = 2.0 ** (8 * values.dtype.itemsize - 1)
        values = values / half - (values.dtype.kind == "u")
    if set(names) <= set(_WAV_ORDER):
        values = values[:, np.argsort([_WAV_ORDER.index(name) for name in names])]
    return values.astype(np.float32)


def _packets(container: Any, part: Part, errors: type[Exception]) -> Iterator[Any]:
    """The packets that are not empty, since an empty one would end the decoder before its time."""
    with suppress(errors) if part.ends_empty else nullcontext():
        yield from (packet for packet in container.demux(container.streams.audio[0]) if packet.size)


def _frames(container: Any, part: Part, errors: type[Exception]) -> Iterator[Any]:
    """Packet by packet, since one that fails would end ``container.decode``."""
    broken = b""
    for packet in _packets(container, part, errors):
        try:
            yield from packet.decode()
            broken = b""
        except errors:
            if container.format.name not in _BARE:
                raise
            broken = bytes(packet)
    yield from container.streams.audio[0].decode(None)  # What the decoder still holds.
    if container.format.name == "aac" and broken.startswith(b"\xff"):  # The last frame, and not a tag.
        raise Truncated


def ffmpeg_frames(stream: BinaryIO, part: Part) -> Iterator[Decoded]:
    """All the samples of the first audio stream in ``part``."""
    import av  # Only here, since loading it takes longer than reading most files.

    # No protocol is allowed, so that a playlist cannot make FFmpeg open other files or addresses.
    options = {"protocol_whitelist": "none"} | ({"ignore_length": "1"} if part.endless else {})
    try:
        with av.open(_Slice(stream, part), "r", container_options=options, metadata_errors="ignore") as container:
            if not container.streams.audio:
                raise NoAudio("the file must hold audio, but has none.")
            audio = container.streams.audio[0]
            count = 0
            if audio.codec_context is None:  # Before av 18, decoding it would kill the process.
                raise ValueError("its codec must be one that FFmpeg knows, but is not. Export it as WAV or FLAC.")
            if audio.codec_context.name == "alac" and container.format.name == "caf":
                # Its last packet is short already, and FFmpeg would cut the table's remainder from it once more.
                audio.codec_context.options = {"flags2": "+skip_manual"}
            for frame in _frames(container, part, av.InvalidDataError):
                count += frame.samples
                yield Decoded(_samples(frame), frame.sample_rate)
            if (
                container.format.name in _COUNTED
                and count < (audio.duration or 0) * (audio.time_base or 0) * audio.rate
            ):
                raise Truncated
    except av.FFmpegError as error:
        raise ValueError(
            f"it is truncated, damaged, or not audio in a known format ({error.strerror}). Copy or export it again."
        ) from error
