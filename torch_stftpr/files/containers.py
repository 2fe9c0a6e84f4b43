"""What an audio file's container declares: whether the file is whole, and which decoder reads it exactly.

Decoders read what is left of a cut file without a word, so the sizes are checked here. All goes by content.
"""

import os
import struct
from collections.abc import Callable, Iterator
from typing import BinaryIO, NamedTuple

from .paths import LIMITS

# The end of the GUIDs that name the chunks of a W64 file, and ASF's GUID for the object that holds the file's size.
_W64 = bytes.fromhex("f3acd3118cd100c04f8edb8a")
_ASF_PROPERTIES = bytes.fromhex("a1dcab8c47a9cf118ee400c00c205365")
# Chunks that may follow the data of a WAV file that is really empty.
_TRAILERS = (b"LIST", b"id3 ", b"ID3 ", b"cue ", b"bext", b"iXML", b"JUNK", b"smpl")
# The tags of WAV's codecs. Those with blocks are Microsoft's ADPCM, IMA's, and GSM.
_PCM = 1
_EXTENSIBLE = 0xFFFE
_MPEG = (0x50, 0x55)
_BLOCK_CODECS = (0x02, 0x11, 0x31)
# The flags of an Ogg page.
_FIRST_PAGE = 2
_LAST_PAGE = 4


class Truncated(Exception):
    """The container declares more than the file holds."""


class Part(NamedTuple):
    """One stream of audio in a file. A file that was joined from several, as by ``cat``, has several."""

    start: int
    end: int
    plain: bool  # whether libsndfile reads it exactly, if it reads it at all
    endless: bool = False  # a WAV whose declared size means nothing
    ends_empty: bool = False  # an Ogg file whose last packet is empty, at which FFmpeg may stop with an error
    declared: int = 0  # the samples that the header gives for a codec that fills its last block, such as GSM
    block: int = 0  # the samples in such a block

    def length(self, decoded: int) -> int:
        """How many of the ``decoded`` samples are sound. libsndfile may take a byte of padding for one more block."""
        return self.declared if self.declared > 0 and 0 < decoded - self.declared < 2 * self.block else decoded


class _Bytes:
    """A file from ``start`` on. Reading past its end means that it is truncated."""

    def __init__(self, stream: BinaryIO, start: int) -> None:
        self.stream = stream
        self.start = start
        self.size = stream.seek(0, os.SEEK_END) - start

    def peek(self, at: int, count: int) -> bytes:
        self.stream.seek(self.start + min(at, self.size))
        return self.stream.read(count)

    def require(self, end: int) -> None:
        if end > self.size:
            raise Truncated

    def number(self, layout: str, at: int) -> int:
        self.require(at + struct.calcsize(layout))
        return struct.unpack(layout, self.peek(at, struct.calcsize(layout)))[0]

    def after_zeros(self, at: int) -> int:
        """Where the zeros end with which some programs pad a tag or a page."""
        while self.peek(at, 1) == b"\0":
            padding = self.peek(at, 2**16)
            at += len(padding) - len(padding.lstrip(b"\0"))
        return at

    def part(self, plain: bool, end: int | None = None, endless: bool = False) -> Part:
        return Part(self.start, self.start + (self.size if end is None else end), plain, endless)

    def holds(self, at: int, size: int) -> bool:
        """Whether the data ``at`` has a known ``size``. A program that writes to a pipe puts 0, or nearly the most."""
        most = any(-(2**24 + 2**16) <= size - limit <= 2**12 for limit in (2**31, 2**32)) or size >= 2**62
        if size <= 0 or (most and not 0 <= self.size - at - size < 2**20):
            return False
        self.require(at + size)
        return True

    def chunks(self, at: int, layout: str, align: int, name: int = 4, own: int = 0) -> Iterator[tuple[bytes, int, int]]:
        """Each chunk's name, and the place and size of its content. Its declared size may count ``own`` bytes more."""
        while at < self.size:
            size = self.number(layout, at + name) - own
            content = at + name + struct.calcsize(layout)
            yield self.peek(at, name), content, size
            at = content + max(size, 0) + -size % align


class _Format(NamedTuple):
    """What the format chunk of a WAV says."""

    is_mpeg: bool = False
    is_wide: bool = False  # 24 bits in 4 bytes
    block: int = 0  # the samples in a block of its codec, if that has blocks


def _format(data: _Bytes, order: str, at: int) -> _Format:
    tag, channels, width, bits = (data.number(order + "H", at + offset) for offset in (0, 2, 12, 14))
    is_wide = tag in (_PCM, _EXTENSIBLE) and bits == 24 and width == 4 * channels
    return _Format(tag in _MPEG, is_wide, data.number(order + "H", at + 18) if tag in _BLOCK_CODECS else 0)


def _check_wide(data: _Bytes, order: str, at: int, size: int) -> None:
    """The decoders take 24 bits in 4 bytes to be the upper three. Then the lowest is zero, wherever one looks."""
    size = size if 0 < size < data.size else data.size
    lowest = 0 if order == "<" else 3
    samples = (data.peek(at + start, min(2**12, size - start)) for start in range(0, size, 2**16))
    if any(any(block[lowest::4]) for block in samples):
        raise ValueError(
            "it holds 24 bits in the lower three of 4 bytes. Export it with 24 bits in 3 bytes, or with 32."
        )


def _wave(data: _Bytes) -> Part:
    kind = data.peek(0, 4)
    long_size = None
    declared = 0
    form = _Format()
    order = ">" if kind == b"RIFX" else "<"
    total = 8 + data.number(order + "I", 4)
    if data.peek(8, 4) != b"WAVE":  # Such as AVI.
        data.holds(0, total)
        return data.part(False)
    for name, at, size in data.chunks(12, order + "I", 2):
        if name == b"ds64":
            total = 8 + data.number("<Q", at)
            long_size = data.number("<Q", at + 8)
        elif name == b"fmt ":
            form = _format(data, order, at)
        elif name == b"fact":
            declared = data.number(order + "I", at)
        elif name == b"data":
            size = size if long_size is None else long_size
            if form.is_wide:
                _check_wide(data, order, at, size)
            if not data.holds(at, size):
                empty = size == 0 and data.peek(at, 4) in _TRAILERS
                return data.part(empty, endless=not empty)
            joined = total >= at + size and data.peek(total, 4) == kind and data.peek(total + 8, 4) == b"WAVE"
            return data.part(not form.is_mpeg, total if joined else None)._replace(declared=declared, block=form.block)
    data.holds(0, total)
    return data.part(True)  # Its chunks are out of step, which libsndfile may mend.


def _w64(data: _Bytes) -> Part:
    declared = 0
    form = _Format()
    for name, at, size in data.chunks(40, "<q", 8, name=16, own=24):
        if name == b"fmt " + _W64:
            form = _format(data, "<", at)
        elif name == b"fact" + _W64:
            declared = data.number("<I", at)
        elif name == b"data" + _W64:
            if not data.holds(at, size) and data.peek(at, 16) == data.peek(0, 16):
                raise ValueError(
                    "its header stands again among its samples, as when W64 is piped. Export it to a file."
                )
            if form.is_wide:
                _check_wide(data, "<", at, size)
            return data.part(True)._replace(declared=declared, block=form.block)
    raise Truncated


def _iff(data: _Bytes) -> Part:
    """AIFF and 8SVX. Only FFmpeg tells the order of surround channels."""
    channels = 1
    for name, at, size in data.chunks(12, ">I", 2):
        if name == b"COMM":
            channels = data.number(">H", at)
        elif name in (b"SSND", b"BODY"):
            return data.part(not (data.holds(at, size) and 2 < channels <= 8))
    raise Truncated


def _caf(data: _Bytes) -> Part:
    for name, at, size in data.chunks(8, ">q", 1):
        if name == b"data":
            known = data.holds(at, size)
            coded = data.peek(28, 4) not in (b"lpcm", b"ulaw", b"alaw")
            if known and coded:  # Its table of packets may follow.
                for _, later, count in data.chunks(at + size, ">q", 1):
                    data.holds(later, count)
            return data.part(known and data.peek(28, 4) != b"aac " and not 2 < data.number(">I", 44) <= 8)
    raise Truncated


def _au(data: _Bytes) -> Part:
    layout = ">I" if data.peek(0, 1) == b"." else "<I"
    data.holds(data.number(layout, 4), data.number(layout, 8))
    channels = data.number(layout, 20)
    if not 1 <= channels <= LIMITS["channels"]:  # With av 12 such a header can kill the process.
        raise ValueError(f"channels must lie in 1…{LIMITS['channels']}, but is {channels}. The file is damaged.")
    return data.part(True)


def _nist(data: _Bytes) -> Part:
    header = data.peek(8, 8).strip()
    size = int(header) if header.isdigit() else 1024
    data.require(size)
    fields = {words[0]: words[2] for words in map(bytes.split, data.peek(0, size).splitlines()) if len(words) == 3}
    sizes = [fields.get(name, b"1") for name in (b"sample_count", b"channel_count", b"sample_n_bytes")]
    plain = b"," not in fields.get(b"sample_coding", b"")  # Not compressed.
    if plain and all(value.isdigit() for value in sizes):
        count, channels, width = map(int, sizes)
        data.holds(size, count * channels * width)
    return data.part(plain)


def _voc(data: _Bytes) -> Part:
    at = data.number("<H", 20)
    count = 0
    while (kind := data.peek(at, 1)) and 1 <= kind[0] <= 9:
        at = at + 4 + (data.number("<I", at) >> 8)
        count = count + (kind[0] in (1, 2, 9))
        data.require(at)
    return data.part(count == 1)


def _flac(data: _Bytes) -> Part:
    """The decoder checks the declared number of samples. Another stream begins with the same eight bytes."""
    known = data.number(">Q", 18) % 2**36 > 0
    for at in range(8, data.size, 2**20):
        block = data.peek(at, 2**20 + 7)
        if found := [i for last in (b"\x00", b"\x80") if (i := block.find(b"fLaC" + last + b"\x00\x00\x22")) >= 0]:
            return data.part(False, at + min(found))
    return data.part(known)


def _ogg(data: _Bytes) -> Part:
    """Every page and the last packet must be whole. Many recorders never flag the last page, so that is not asked."""
    is_vorbis = data.peek(27 + data.number("B", 26), 7) == b"\x01vorbis"
    at = 0
    streams = 0
    segments = b""  # The sizes of the parts of a page. One below 255 ends a packet.
    begun = ended = False
    while (header := data.peek(at, 27 + 255)).startswith(b"OggS"):
        data.require(at + 27)
        is_first = bool(header[5] & _FIRST_PAGE)
        if is_first and begun:  # The first page of a file that was joined to this one.
            break
        segments = header[27 : 27 + header[26]]
        at += 27 + header[26] + sum(segments)
        data.require(at)
        at = data.after_zeros(at)
        streams += is_first
        begun = not is_first
        ended = bool(header[5] & _LAST_PAGE)
    joined = header.startswith(b"OggS")
    if segments.endswith(b"\xff") or not (
        ended or joined or at == data.size
    ):  # Only after the last page may anything else follow.
        raise Truncated
    plain = is_vorbis and streams == 1 and ended  # Without that flag, libsndfile garbles the last samples.
    return data.part(plain, at if joined else None)._replace(ends_empty=segments.endswith(b"\0"))


def _mp4(data: _Bytes) -> Part:
    at = 0
    while at + 8 <= data.size and (size := data.number(">I", at)):
        size = data.number(">Q", at + 8) if size == 1 else size
        if data.peek(at + 4, 4) in (b"mdat", b"moov", b"moof", b"free"):
            data.require(at + size)
        at += max(size, 8)
    return data.part(False)


def _matroska(data: _Bytes) -> Part:
    at = 0
    for _ in ("the header", "the segment"):
        width = 9 - data.number("B", at + 4).bit_length()
        size = int.from_bytes(data.peek(at + 4, width), "big") % 2 ** (7 * width)
        at += 4 + width + size * (size != 2 ** (7 * width) - 1)  # All ones means unknown.
    data.require(at)
    return data.part(False)


def _asf(data: _Bytes) -> Part:
    for name, at, _ in data.chunks(30, "<q", 1, name=16, own=24):
        if name == _ASF_PROPERTIES:
            data.holds(0, data.number("<Q", at + 16))
            break
    return data.part(False)


def _mpeg(data: _Bytes) -> Part:
    """MP3 and AAC. Only an MP3 whose first frame is a Xing, Info or VBRI header declares a size."""
    header = data.number(">I", 0)
    version_1 = header >> 19 & 1
    mono = header >> 6 & 3 == 3
    at = 4 + ((17, 9), (32, 17))[version_1][mono]
    size = 0
    if data.peek(at, 4) in (b"Xing", b"Info") and (flags := data.number(">I", at + 4)) & 2:
        size = data.number(">I", at + 8 + 4 * (flags & 1))
    elif data.peek(36, 4) == b"VBRI":
        size = data.number(">I", 46)
    if size - data.start - data.size not in (0, -128):  # Some encoders count the tags too.
        data.holds(0, size)
    return data.part(False)


_PARSERS: dict[tuple[bytes, ...], Callable[[_Bytes], Part]] = {
    (b"RIFF", b"RIFX", b"RF64", b"BW64"): _wave,
    (b"riff",): _w64,
    (b"FORM",): _iff,
    (b"caff",): _caf,
    (b".snd", b"dns."): _au,
    (b"NIST_1A",): _nist,
    (b"Creative Voice",): _voc,
    (b"fLaC",): _flac,
    (b"OggS",): _ogg,
    (b"\x1a\x45\xdf\xa3",): _matroska,
    (b"\x30\x26\xb2\x75",): _asf,
    tuple(bytes([0xFF, second]) for second in range(0xE0, 0x100)): _mpeg,
}


def _after_tags(stream: BinaryIO, start: int) -> _Bytes:
    """The file from the end of any ID3 tags at ``start``, and of their padding."""
    data = _Bytes(stream, start)
    while data.peek(0, 3) == b"ID3":
        footer = 10 * (data.number("B", 5) >> 4 & 1)
        size = 10 + footer + sum(data.number("B", 6 + index) << 7 * (3 - index) for index in range(4))
        data.require(size + 1)
        data = _Bytes(stream, data.start + data.after_zeros(size))
    return data


def parts(stream: BinaryIO) -> list[Part]:
    """The streams in a file, one after another. Raises ``Truncated`` if one is not whole."""
    if stream.seek(0, os.SEEK_END) == 0:
        raise ValueError("the file is empty. Copy or export it again.")
    found: list[Part] = []
    while not found or found[-1].end < stream.seek(0, os.SEEK_END):
        data = _after_tags(stream, found[-1].end if found else 0)
        head = data.peek(0, 16)
        parser = _mp4 if head[4:8] == b"ftyp" else next((p for m, p in _PARSERS.items() if head.startswith(m)), None)
        found.append(data.part(data.start == 0) if parser is None else parser(data))
    return found
