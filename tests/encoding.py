"""Audio files of many kinds, made with PyAV and libsndfile."""

import io
import struct

import av
import numpy as np
import soundfile

RATE = 48000


def tones(channels=2, length=24000):
    """``(channel, time)``, with a pitch of its own in each channel. The fourth is low enough for a subwoofer."""
    pitches = np.array([300, 500, 700, 60, 900, 1100, 1300, 1500])[:channels, None]
    return (0.3 * np.sin(2 * np.pi * pitches * np.arange(length) / RATE)).astype(np.float32)


class Pipe(io.BytesIO):
    """An output in which a writer cannot go back to mend its header."""

    def seekable(self):
        return False


def encoded(container, codec, samples=None, *, piped=False, rate=RATE, **options):
    samples, output = tones() if samples is None else samples, Pipe() if piped else io.BytesIO()
    layout = {1: "mono", 2: "stereo", 6: "5.1"}[len(samples)]
    with av.open(output, "w", format=container, options=options) as file:
        stream = file.add_stream(codec, rate, layout=layout)
        frame = av.AudioFrame.from_ndarray(samples.T.reshape(1, -1).copy(), "flt", layout)
        frame.sample_rate, frame.pts = rate, 0
        file.mux([*stream.encode(frame), *stream.encode(None)])
    return output.getvalue()


def written(container, subtype, samples=None, **options):
    output = io.BytesIO()
    soundfile.write(output, (tones() if samples is None else samples).T, RATE, subtype, format=container, **options)
    return output.getvalue()


def with_tag(data, size=300_000):
    """``data`` after an ID3 tag as large as cover art."""
    return b"ID3\3\0\0" + bytes(size >> shift & 127 for shift in (21, 14, 7, 0)) + bytes(size) + data


def wav(tag, bits, width, data):
    """A mono WAV with any codec's ``tag``, and ``width`` bytes for each sample."""
    body = b"WAVEfmt " + struct.pack("<IHHIIHH", 16, tag, 1, RATE, RATE * width, width, bits)
    body += b"data" + struct.pack("<I", len(data)) + data
    return b"RIFF" + struct.pack("<I", len(body)) + body


def ogg_pages(data):
    pages = []
    while data:
        size = 27 + data[26] + sum(data[27 : 27 + data[26]])
        pages.append(bytearray(data[:size]))
        data = data[size:]
    return pages


def with_checksum(page):
    page[22:26], crc = bytes(4), 0
    for byte in page:
        crc ^= byte << 24
        for _ in range(8):
            crc = (crc << 1) ^ (0x104C11DB7 * (crc >> 31))
    return bytes(page[:22] + struct.pack("<I", crc) + page[26:])
