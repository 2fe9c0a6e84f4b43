"""Arrays as people store them, the lines that say what is odd about them, and recipes."""

import re
import threading
import time

import numpy as np
import pytest
import torch
import torchaudio
from running import stftpr, tree, write
from support import voice
from torchaudio.transforms import MelSpectrogram, Preemphasis

import torch_stftpr as pr
from torch_stftpr.cli import parser, spectrograms
from torch_stftpr.files import npy, read_audio
from torch_stftpr.stft import splitting

STFT = ("--sample-rate", 8000, "--n-fft", 256, "--hop-length", 64, "--power", 2)
MELS = (*STFT, "--n-mels", 30, "--mel-scale", "htk")
MEL = MelSpectrogram(8000, 256, hop_length=64, n_mels=30)
VOICE = voice(3200, rate=8000)
VALUES = MEL(VOICE).numpy()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def invert(values, *options):
    np.save("m.npy", values)
    assert stftpr("invert", "m.npy", "-o", "m.wav", "--overwrite", *options) == 0
    return read_audio("m.wav")[0]


@pytest.mark.parametrize("values", [VALUES.T[..., None], VALUES[None, None], VALUES[:, None], VALUES.T[None, :, None]])
def test_axes_of_size_one_are_dropped(capsys, values):
    assert torch.equal(invert(values, *MELS), invert(VALUES, *MELS)) and not capsys.readouterr().err


def test_an_archive_of_one_array_is_unpacked_once(monkeypatch):
    sizes = []
    values = npy.Layout.values
    monkeypatch.setattr(npy.Layout, "values", lambda layout, data: sizes.append(len(data)) or values(layout, data))
    np.savez_compressed("one.npz", mel=VALUES.T)
    assert stftpr("invert", "one.npz", "-o", "one.wav", *MELS) == 0
    assert len(sizes) == 1 and torch.equal(read_audio("one.wav")[0], invert(VALUES, *MELS))


def test_channels_may_come_last_and_one_frame_is_enough():
    assert invert(np.stack([VALUES.T, VALUES.T], -1), *MELS).shape == (2, 3200)
    assert invert(VALUES[:, :1], *MELS).shape == (1, 1)


def test_a_square_array_says_its_layout_and_an_option_sets_it(capsys):
    guessed = invert(VALUES[:, :30], *MELS)
    assert re.fullmatch(r"stftpr: m\.npy: .*square.*rows-frames.*--layout.*\n", capsys.readouterr().err)
    assert torch.equal(invert(VALUES[:, :30].T, *MELS, "--layout", "frames-rows"), guessed)
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("scale", "factor", "shift", "cause"),
    [
        ("log", 1, 0, "--scale"),
        ("db", 1, 200, "grey levels"),
        ("db", 1, -200, "peaks at"),
        ("db", 0.01, 0.6, "normalised"),
    ],
)
def test_an_absurd_level_or_span_is_noticed(capsys, scale, factor, shift, cause):
    invert(10 * np.log10(VALUES) * factor + shift, *MELS, "--scale", scale)
    assert re.fullmatch(f"stftpr: m.npy: .*{cause}.*\n", capsys.readouterr().err)


def test_one_array_is_read_from_an_npz_and_other_formats_name_npy(tmp_path, capsys):
    np.savez_compressed("a.npz", mel=VALUES)
    assert stftpr("invert", "a.npz", "-o", "a.wav", *MELS) == 0 and torch.equal(
        read_audio("a.wav")[0], invert(VALUES, *MELS)
    )
    np.savez("two.npz", VALUES, VALUES)
    np.savez("pickle.npz", np.array([{}]))
    torch.save(MEL(VOICE), "b.bin")
    (tmp_path / "c.csv").write_text("1,2")
    for name in ("two.npz", "pickle.npz", "b.bin", "c.csv"):
        for options in (MELS, ()):
            assert stftpr("invert", name, "-o", "b.wav", *options) == 1
            assert re.match(f"stftpr: {name}: .*\\.npy", capsys.readouterr().err)


@pytest.mark.parametrize(
    "options", [("--filterbank", "other.npy"), ("--vocoder",), ("--preemphasis", 0.9), ("--layout", "rows-frames")]
)
def test_every_setting_counts_when_an_output_is_kept(capsys, options):
    np.save("own.npy", MEL.mel_scale.fb)
    np.save("other.npy", 2 * MEL.mel_scale.fb)
    invert(VALUES, *STFT, "--filterbank", "own.npy")
    again = ("invert", "m.npy", "-o", "m.wav", *STFT, "--filterbank", "own.npy")
    assert stftpr(*again) == 0 and not capsys.readouterr().err
    assert stftpr(*again, *options) == 0 and f"made with {options[0]}" in capsys.readouterr().err


def test_an_option_that_does_not_apply_is_named(tmp_path, capsys):
    for options, named in [
        ((*MELS, "--robust"), "--robust"),
        (("--recipe", "whisper", "--n-mels", 30, "--window", "hann"), "--window"),
    ]:
        invert(VALUES.clip(0, 1), *options)
        assert f"{named}: ignored" in capsys.readouterr().err
    stftpr("measure", write(tmp_path / "a.wav", VOICE[None]), "-o", "a.npz")
    assert stftpr("invert", "a.npz", "-o", "b.wav", "--scale", "linear", "--vocoder") == 0
    assert "--scale, --vocoder: ignored" in capsys.readouterr().err
    assert stftpr("invert", "m.npy", "-o", "c.wav", *STFT, "--vocoder") == stftpr("roundtrip", "--vocoder") == 1


def test_the_vocoder_takes_n_iter(capsys):
    sounds = [invert(VALUES, *MELS, "--vocoder", *more) for more in ((), ("--n-iter", 4), ("--n-iter", 1))]
    assert torch.equal(sounds[0], sounds[1]) and not torch.equal(sounds[0], sounds[2]) and not capsys.readouterr().err


def test_preemphasis_is_undone():
    front = torch.nn.Sequential(Preemphasis(0.9), MEL)
    y = invert(front(VOICE), *MELS, "--preemphasis", 0.9)[0]
    assert pr.spectral_convergence(MEL(VOICE).sqrt(), MEL(y).sqrt()) <= 0.15


@pytest.mark.parametrize(
    "options", [("--num-mel-bins", 40, "--sample-frequency", 8000), ("--n-mels", 40, "--sample-rate", 8000)]
)
def test_a_recipe_takes_its_tools_settings_by_either_name(capsys, options):
    settings = {"num_mel_bins": 40, "sample_frequency": 8000, "snip_edges": False, "window_type": "hamming"}
    features = torchaudio.compliance.kaldi.fbank(VOICE[None], **settings)
    y = invert(features, "--recipe", "kaldi_fbank", *options, "--snip-edges", "false", "--window-type", "hamming")
    assert torch.equal(y[0], pr.recipes.kaldi_fbank(**settings)(features)) and read_audio("m.wav")[1] == 8000


def test_every_recipe_is_offered_and_lists_its_settings(capsys):
    assert sorted(parser.RECIPES) == pr.recipes.__all__
    with pytest.raises(SystemExit):
        stftpr("invert", "--recipe", "tacotron", "--help")
    assert "--ref-level-db" in capsys.readouterr().out


@pytest.mark.parametrize("options", [(), ("--vocoder",)])
@pytest.mark.slow
def test_a_long_stereo_file_of_a_recipe_has_no_seam(monkeypatch, options):
    x, settings = voice(100000, rate=8000), {"num_mel_bins": 40, "sample_frequency": 8000}
    features = torchaudio.compliance.kaldi.fbank(x[None], **settings).expand(2, -1, -1)
    arguments = features, "--recipe", "kaldi_fbank", "--n-mels", 40, "--sample-rate", 8000, *options
    whole = invert(*arguments)
    monkeypatch.setattr(splitting, "BLOCK_VALUES", 1024 * 1100)
    joined = invert(*arguments)
    # The second piece takes over at frame 972.
    errors = [(MEL(y[0, 76000:80000]).sqrt() - MEL(x[76000:80000]).sqrt()).norm(dim=0).max() for y in (whole, joined)]
    assert not torch.equal(whole, joined) and joined.shape == whole.shape and errors[1] <= 1.3 * errors[0]
    torch.testing.assert_close(joined[0], joined[1])


def test_the_batches_that_a_gpu_takes(tmp_path, monkeypatch):
    load = spectrograms.InvertSpectrograms.load
    monkeypatch.setattr(spectrograms.InvertSpectrograms, "load", lambda *given: load(*given)._replace(long=False))
    for length in (3200, 2560):
        np.save(f"{length}.npy", MEL(VOICE[:length]))
    assert stftpr("invert", "3200.npy", "2560.npy", "-o", "out", *MELS) == 0
    for length in (3200, 2560):
        assert pr.spectral_convergence(MEL(VOICE[:length]), MEL(read_audio(f"out/{length}.wav")[0][0])) <= 0.1


def test_headers_are_parsed_one_at_a_time_and_no_error_ends_the_run(tmp_path, monkeypatch, capsys):
    busy, mapped = threading.Lock(), np.lib.format.open_memmap

    def fragile(path, **options):
        if path.name == "3.npy" or not busy.acquire(blocking=False):
            raise SystemError("AST constructor recursion depth mismatch")
        time.sleep(0.01)
        busy.release()
        return mapped(path, **options)

    monkeypatch.setattr(np.lib.format, "open_memmap", fragile)
    for index in range(9):
        np.save(f"{index}.npy", VALUES[:, : 5 + index])
    assert stftpr("invert", ".", "-o", "out", *MELS) == 1 and len(tree(tmp_path / "out")) == 8
    assert re.fullmatch(r"stftpr: 3\.npy: unexpected SystemError.*\n", capsys.readouterr().err)


def test_roundtrip_says_when_only_signs_lower_its_snr(tmp_path, capsys):
    said = []
    for sign in (1, -1):
        x = torch.cat([VOICE[:1000], torch.zeros(500), sign * VOICE[1000:2000]])
        assert stftpr("roundtrip", write(tmp_path / "a.wav", x[None]), "--windows", "hermite") == 0
        text = capsys.readouterr().out
        said.append("sign" in text)
        assert said[-1] == (float(re.search(r"hermite +(\S+) dB", text)[1]) < 60)
    assert any(said)
