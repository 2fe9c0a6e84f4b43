"""Every ordinary audio file is read whole, or refused with the reason."""

import os
import random
import struct
from pathlib import Path

import numpy as np
import pytest
import scipy.io.wavfile
import torch
from encoding import RATE, encoded, ogg_pages, tones, wav, with_checksum, with_tag, written

from torch_stftpr import files


def sized(data, size):
    return data[:4] + struct.pack("<I", size) + data[8:40] + struct.pack("<I", size) + data[44:]


def with_long_chunk(data):
    return data[:36] + b"LIST" + struct.pack("<I", 300_001) + bytes(300_002) + data[36:]


WAV = written("WAV", "PCM_16")
DECLARED = {
    "wav": lambda: WAV,
    "wav with long tags": lambda: with_long_chunk(WAV),
    "big-endian wav": lambda: written("WAV", "PCM_16", endian="BIG"),
    **{name: lambda name=name: written(name, "PCM_16") for name in ("RF64", "W64", "NIST", "AIFF", "AU", "CAF", "VOC")},
    "flac": lambda: written("FLAC", "PCM_16"),
    "flac with cover art": lambda: with_tag(written("FLAC", "PCM_16")),
    "vorbis": lambda: written("OGG", "VORBIS"),
    "opus": lambda: encoded("ogg", "libopus"),
    "ogg flac": lambda: encoded("ogg", "flac"),
    "mp3": lambda: encoded("mp3", "libmp3lame"),
    "mp3 with cover art": lambda: with_tag(encoded("mp3", "libmp3lame", id3v2_version="0")),
    "m4a": lambda: encoded("ipod", "aac"),
    "alac": lambda: encoded("ipod", "alac"),
    "alac in caf": lambda: encoded("caf", "alac"),
    "matroska": lambda: encoded("matroska", "flac"),
    "wavpack": lambda: encoded("wv", "wavpack"),
}
UNDECLARED = {
    **{f"wav of size {size}": lambda size=size: sized(WAV, size) for size in (0, 0x7FFFF000, 2**31, 2**32 - 1)},
    "piped flac": lambda: encoded("flac", "flac", piped=True),
    "piped aiff": lambda: encoded("aiff", "pcm_s16be", piped=True),
    "piped rf64": lambda: encoded("wav", "pcm_s16le", piped=True, rf64="always"),
}
# Their encoder's delay is not recorded, so the samples come back late.
DELAYED = {
    "piped mp3": lambda: encoded("mp3", "libmp3lame", piped=True),
    "mp3 inside wav": lambda: encoded("wav", "libmp3lame"),
    "aac": lambda: encoded("adts", "aac"),
}


def read(tmp_path, data, name="a.wav"):
    (tmp_path / name).write_bytes(data)
    return files.read_audio(tmp_path / name)


@pytest.mark.parametrize("kind", DECLARED | UNDECLARED)
def test_a_whole_file_is_read_by_its_content(tmp_path, kind):
    (tmp_path / "._it ended unexpectedly.mp3").write_bytes(b"\0\5\26\7\0\2\0\0Mac OS X" + bytes(4080))
    x, rate = read(tmp_path, (DECLARED | UNDECLARED)[kind](), "it ended unexpectedly.mp3")
    assert rate == RATE and 24000 <= x.shape[1] <= 24000 + 1024 * (kind == "m4a")
    assert np.abs(x.numpy()[:, 500:23500] - tones()[:, 500:23500]).mean() <= 0.015


@pytest.mark.parametrize("kind", DELAYED)
def test_a_file_with_no_length_is_read_to_its_end(tmp_path, kind):
    x, _ = read(tmp_path, DELAYED[kind]())
    assert 24000 <= x.shape[1] <= 27000 and (x.abs().amax(0) > 0.02).sum() >= 23000


@pytest.mark.parametrize("kind", [*DECLARED, "aac"])
@pytest.mark.parametrize("missing", [99, 1501])
def test_a_cut_file_is_refused(tmp_path, kind, missing):
    with pytest.raises(files.FileError, match="truncated"):
        read(tmp_path, (DECLARED | DELAYED)[kind]()[:-missing])


@pytest.mark.parametrize("kind", ["wav", "flac", "vorbis", "opus", "ogg flac", "mp3", "aac"])
def test_joined_files_are_read_whole(tmp_path, kind):
    data = (DECLARED | DELAYED)[kind]()
    single, double = (read(tmp_path, data * count)[0] for count in (1, 2))
    assert 0 <= double.shape[1] - 2 * single.shape[1] <= (3000 if kind == "mp3" else 0)


def test_joined_files_of_different_rates_are_refused(tmp_path):
    with pytest.raises(files.FileError, match="48000 Hz to 2 at 8000 Hz"):
        read(tmp_path, WAV + encoded("wav", "pcm_s16le", rate=8000))


@pytest.mark.parametrize("kind", ["vorbis", "opus", "m4a", "alac"])
def test_surround_channels_come_in_wavs_order(tmp_path, kind):
    codecs = {"opus": ("ogg", "libopus"), "m4a": ("ipod", "aac"), "alac": ("caf", "alac")}
    data = (
        written("OGG", "VORBIS", tones(6)[[0, 2, 1, 4, 5, 3]]) if kind == "vorbis" else encoded(*codecs[kind], tones(6))
    )
    pitches = torch.fft.rfft(read(tmp_path, data)[0][:, :24000]).abs().argmax(1) * 2
    assert pitches.tolist() == [300, 500, 700, 60, 900, 1100]


@pytest.mark.parametrize("kind", ["flac", "mp3", "m4a"])
def test_blocks_from_any_start(tmp_path, kind):
    x, _ = read(tmp_path, DECLARED[kind]())
    blocks = list(files.AudioReader(tmp_path / "a.wav").blocks(700, 5001))
    assert torch.equal(torch.cat(blocks, 1), x[:, 5001:]) and {block.shape[1] for block in blocks[:-1]} == {700}


@pytest.mark.parametrize("kind", DECLARED)
def test_a_damaged_header_gives_samples_or_one_clear_error(tmp_path, kind):
    draw, data, outcomes = random.Random(0), DECLARED[kind](), set()
    for _ in range(25):
        damaged = bytearray(data[: draw.choice([None, None, draw.randrange(200)])])
        for _ in range(3 * bool(damaged)):
            damaged[draw.randrange(min(len(damaged), 80))] = draw.choice([0, 255, draw.randrange(256)])
        try:
            outcomes.add(read(tmp_path, damaged)[0].dtype)
        except files.FileError as error:
            outcomes.add("\n" not in str(error))
    assert True in outcomes and outcomes <= {True, torch.float32}


def test_a_playlist_opens_no_other_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("b.wav").write_bytes(WAV)
    with pytest.raises(files.FileError):
        read(tmp_path, b"ffconcat version 1.0\nfile b.wav\n")


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.int32, np.int64, np.float64])
def test_scipys_files(tmp_path, dtype):
    half = 1 if dtype == np.float64 else 2.0 ** (8 * np.dtype(dtype).itemsize - 1)
    scipy.io.wavfile.write(tmp_path / "a.wav", RATE, ((tones().T + (dtype == np.uint8)) * half).astype(dtype))
    assert np.abs(files.read_audio(tmp_path / "a.wav")[0].numpy() - tones()).max() <= 1.01 / min(half, 2**23) + 1e-7


@pytest.mark.parametrize("kind", ["vorbis", "opus", "ogg flac"])
@pytest.mark.parametrize("oddity", ["no end flag", "an empty last packet", "zeros between pages"])
def test_a_whole_ogg_file_is_read_despite(tmp_path, kind, oddity):
    data = DECLARED[kind]()
    *pages, last = ogg_pages(data)
    if oddity == "no end flag":
        last[5] &= ~4
    if oddity == "an empty last packet":
        last.insert(27 + last[26], 0)
        last[26] += 1
    odd = bytes(100 * (oddity == "zeros between pages")).join([*pages, with_checksum(last)])
    torch.testing.assert_close(read(tmp_path, odd)[0][:, :24000], read(tmp_path, data)[0])
    assert read(tmp_path, odd * 2)[0].shape[1] >= 48000


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (wav(0x99, 16, 2, bytes(4000)), "codec|known format"),
        (wav(1, 24, 4, b"\1\2\3\0" * 1000), "4 bytes"),
    ],
    ids=["empty", "unknown codec", "24 bits in 4 bytes"],
)
def test_what_cannot_be_read_is_called_by_its_name(tmp_path, data, message):
    with pytest.raises(files.FileError, match=message):
        read(tmp_path, data)


@pytest.mark.parametrize("container", ["WAV", "W64"])
@pytest.mark.parametrize("length", [960, 1000, 1280])
def test_gsm_has_its_declared_length(tmp_path, container, length):
    assert read(tmp_path, written(container, "GSM610", tones(1, length)))[0].shape == (1, length)


@pytest.mark.parametrize("name", ["a.raw", "a.au", os.fsdecode(b"\xff.wav") if os.name == "posix" else "b.wav"])
def test_no_name_changes_what_is_read_and_no_descriptor_is_duplicated(tmp_path, monkeypatch, name):
    with monkeypatch.context() as patch:
        patch.delattr(os, "dup")
        assert torch.equal(read(tmp_path, WAV, name)[0], read(tmp_path, WAV)[0])
        with pytest.raises(files.FileError):
            read(tmp_path, b"no sound at all" * 99, name)


def test_24_bits_in_the_upper_three_of_4_bytes_are_read(tmp_path):
    samples = np.rint(tones(1) * 2**23).astype("<i4") << 8
    assert np.abs(read(tmp_path, wav(1, 24, 4, samples.tobytes()))[0].numpy() - tones(1)).max() <= 1e-6
