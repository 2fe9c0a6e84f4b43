import io
import json
import tracemalloc
import zipfile

import numpy as np
import pytest
import soundfile
import torch
from support import ROOT, hard_signals, noise, polarized, sc, snr

import torch_stftpr as pr
from torch_stftpr import files
from torch_stftpr.files.signs import find_signs

ENCODINGS = [
    *(("wav", "WAV", subtype) for subtype in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "ULAW")),
    ("WAV", "WAVEX", "PCM_24"),
    ("flac", "FLAC", "PCM_16"),
    ("ogg", "OGG", "VORBIS"),
    ("mp3", "MP3", "MPEG_LAYER_III"),
    ("aiff", "AIFF", "PCM_16"),
]


@pytest.mark.parametrize(("suffix", "container", "subtype"), ENCODINGS)
def test_audio_reads_alike_in_blocks_and_is_refused_when_cut(tmp_path, suffix, container, subtype):
    path = tmp_path / f"a.{suffix}"
    soundfile.write(path, 0.2 * noise(60001, 2).numpy(), 22050, subtype, format=container)
    blocks = torch.cat(list(files.AudioReader(path).blocks(5000)), -1)
    torch.testing.assert_close(blocks, torch.from_numpy(soundfile.read(path, dtype="float32")[0].T))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(files.FileError, match=path.name):
        files.read_audio(path)


def test_a_wav_written_to_a_pipe_is_whole(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.zeros(100), 8000)
    data = (tmp_path / "a.wav").read_bytes()
    (tmp_path / "a.wav").write_bytes(data[:4] + b"\xff" * 4 + data[8:40] + b"\xff" * 4 + data[44:])
    assert files.read_audio(tmp_path / "a.wav")[0].shape == (1, 100)


@pytest.mark.parametrize("audio_format", ["wav", "wav16", "wav24", "flac"])
def test_sixteen_bit_samples_are_written_exactly(tmp_path, audio_format):
    x = torch.arange(-32768, 32768)[None] / 32768
    files.write_audio(tmp_path / "a", x, 8000, audio_format=audio_format)
    assert torch.equal(files.read_audio(tmp_path / "a")[0], x)


def test_whole_number_formats_refuse_to_clip(tmp_path):
    with pytest.raises(files.FileError, match="one is 3. Use the format wav"):
        files.write_audio(tmp_path / "a.flac", torch.full((9,), 3.0), 8000)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "windows",
    [
        pr.PolarizedWindows(65, 20, win_length=50, window_fn=torch.hamming_window),
        pr.HermiteWindows([3, 0], 32, 2, dt=0.15, offset=0.1),
        pr.FractionalGaussWindows(2, 1.5, 32, 4, angles=[0.2, 0.9]),
        pr.CustomWindows(noise(2, 16, dtype=torch.complex64), 3, learnable=True),
    ],
)
@pytest.mark.parametrize("rewrite", [None, np.savez, np.savez_compressed])
def test_a_measurement_comes_back_whole(tmp_path, windows, rewrite):
    x, spec, path = noise(2, 333), pr.STFTMagnitude(windows, power=2, pad_mode="constant"), tmp_path / "a.npz"
    files.save_measurement(path, spec(x), spec, 11025, 333)
    arrays = dict(np.load(path, allow_pickle=False))
    assert np.array_equal(arrays["magnitude"], spec(x).detach())
    if rewrite:
        rewrite(path, **{**arrays, "magnitude": np.ascontiguousarray(arrays["magnitude"])})
    loaded = files.load_measurement(path)
    assert torch.equal(loaded.magnitude, spec(x)) and loaded[2:] == (11025, 333, None)
    torch.testing.assert_close(loaded.spec(x), spec(x))


@pytest.mark.parametrize("precision", ["float16", "float32", "float64"])
@pytest.mark.parametrize("preload", [False, True])
def test_blocks_and_a_padded_batch_hold_the_same(tmp_path, precision, preload):
    spec, path = polarized(32), tmp_path / "a.npz"
    files.save_measurement(path, spec(noise(2, 333)), spec, 8000, 333, precision=precision)
    whole, reader = files.load_measurement(path).magnitude, files.MeasurementReader(path, preload=preload)
    padded = torch.full((2, 5, 17, 50), torch.nan, dtype=whole.dtype)
    reader.read_into(padded)
    assert torch.equal(torch.cat(list(reader.blocks(8)), -1), whole)
    assert torch.equal(padded[..., :42], whole) and not padded[..., 42:].any()
    with pytest.raises(ValueError, match=r"must hold the magnitudes \(2, 5, 17, 42\)"):
        reader.read_into(padded[..., :41])


def test_float16_keeps_quiet_passages(tmp_path):
    x, spec = noise(16000) * torch.logspace(5, -12, 16000), polarized()
    files.save_measurement(tmp_path / "a.npz", spec(x), spec, 16000, 16000, precision="float16")
    torch.testing.assert_close(files.load_measurement(tmp_path / "a.npz").magnitude[0], spec(x), rtol=1e-3, atol=1e-20)


def test_version_one_still_opens():
    magnitude, spec, rate, length, signs = files.load_measurement(
        ROOT / "tests" / "release" / "0.1.0" / "two-channels.npz"
    )
    t = torch.arange(200.0)
    expected = torch.stack([(0.002 * t * t).cos(), -(0.7 * t + 1).sin() * ((t < 60) | (t > 130))])
    restored = files.restore_signs(pr.InverseSTFTMagnitude(spec)(magnitude, length), spec, signs)
    assert rate == 8000
    torch.testing.assert_close(restored, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("windows", [pr.PolarizedWindows(512), pr.HermiteWindows([0, 5, 10, 15, 20], 64)])
def test_signs_restore_every_part_or_make_channels_agree(windows):
    spec, bursts = pr.STFTMagnitude(windows), hard_signals()["noise bursts"]
    x = torch.stack([bursts, 0.5 * bursts + 0.3 * bursts.roll(1) * (bursts != 0), 0.1 * bursts])
    y = pr.InverseSTFTMagnitude(spec)(spec(x), 16000) * torch.tensor([[1], [-1], [1]])
    signs = find_signs(x.split(777, -1), spec)
    assert np.array_equal(signs, find_signs([x], spec)) and len(signs) <= 3 * 27
    assert (files.restore_signs(y, spec, signs) - x).abs().max() <= 0.02
    agreed = files.restore_signs(y, spec)
    assert snr(agreed[0], 10 * agreed[2]) >= 40 and sc(x.sum(0), agreed.sum(0)) <= -40


def huge_header():
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f4", "fortran_order": True, "shape": (1, 5, 9, 10**12)})
    return stream.getvalue()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "version 2.*Upgrade"),
        ({"length": 10**15}, "length must lie"),
        ({"length": 5000}, "its settings give"),
        ({"sample_rate": 0}, "sample_rate must lie"),
        ({"settings": '{"n_fft": 1000000000, "n_windows": 5}'}, "n_fft must lie"),
        ({"settings": "{}"}, "damaged"),
        ({"settings": None}, "lacks settings"),
        ({"signs": np.array([[0, 0, 999, 1]])}, "signs do not fit"),
        ({"signs": np.array([None])}, "damaged"),
        ({"magnitude": np.full((1, 5, 9, 26), np.nan)}, "must be finite"),
        ({"magnitude": huge_header()}, "claims 180000000000000 bytes"),
    ],
)
def test_damaged_measurements_are_refused(tmp_path, change, message):
    spec, path = polarized(16), tmp_path / "a.npz"
    files.save_measurement(path, spec(noise(100)), spec, 8000, 100)
    arrays = dict(np.load(path)) | change
    np.savez(path, **{name: value for name, value in arrays.items() if not isinstance(value, bytes | None)})
    with zipfile.ZipFile(path, "a") as archive:
        for name in (name for name, value in arrays.items() if isinstance(value, bytes)):
            archive.writestr(f"{name}.npy", arrays[name])
    with pytest.raises(files.FileError, match=f"a.npz: .*{message}"):
        files.load_measurement(path)


def test_a_false_header_is_refused_before_its_array_is_read(tmp_path):
    spec, path = polarized(16), tmp_path / "a.npz"
    files.save_measurement(path, spec(noise(100)), spec, 8000, 100)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("signs.npy", huge_header() + bytes(2**25))
    tracemalloc.start()
    try:
        with pytest.raises(files.FileError, match="claims 180000000000000 bytes"):
            files.MeasurementReader(path)
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


def edited(tmp_path, edit, precision="float32"):
    spec, path = polarized(16), tmp_path / "a.npz"
    files.save_measurement(path, spec(noise(100)), spec, 8000, 100, waveform=noise(100), precision=precision)
    arrays = dict(np.load(path))
    np.savez(path, **{name: value for name, value in (arrays | edit(arrays)).items() if value is not None})
    return files.load_measurement(path)


@pytest.mark.parametrize("precision", ["float32", "float16"])
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_float_rate_and_a_missing_channel_axis_are_accepted(tmp_path, precision, order):
    def edit(arrays):
        return {"sample_rate": 44100.0, "length": 100.0, "magnitude": np.array(arrays["magnitude"][0], order=order)}

    magnitude, spec, rate, length, _ = edited(tmp_path, edit, precision)
    assert (repr(rate), repr(length)) == ("44100", "100")
    torch.testing.assert_close(magnitude, spec(noise(1, 100)), atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda a: {"magnitude": a["magnitude"] * a["scale"]}, "scale belongs to float16"),
        (lambda a: {"scale": None}, "lacks scale"),
        (lambda a: {"window": None}, "lacks window"),
        (lambda a: {"settings": {"n_fft": 16}}, "settings.npy.*pickled"),
        (lambda a: {"sample_rate": 8000.5}, "sample_rate must"),
    ],
)
def test_a_harmful_edit_is_named(tmp_path, edit, message):
    with pytest.raises(files.FileError, match=message):
        edited(tmp_path, edit, "float16")


def test_log_magnitudes_are_noticed(tmp_path):
    with pytest.warns(match="a.npz.*log or dB"):
        edited(tmp_path, lambda a: {"magnitude": np.log(a["magnitude"])})


def test_shapes_are_checked_before_any_window_is_built(tmp_path, monkeypatch):
    monkeypatch.setattr("torch_stftpr.files.measurements.reader.shared_spec", None)
    huge = {
        "family": "hermite",
        "n_fft": 65536,
        "n_windows": 1,
        "degrees": [40000],
        "hop_length": 1,
        "pad_mode": "full",
    }
    with pytest.raises(files.FileError, match="its settings give"):
        edited(tmp_path, lambda a: {"settings": json.dumps(huge)})
