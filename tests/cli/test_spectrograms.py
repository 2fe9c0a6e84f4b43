"""Plain .npy spectrograms and mel spectrograms."""

import re

import numpy as np
import pytest
import torch
from running import stftpr, tree, write
from torchaudio.transforms import MelSpectrogram, Spectrogram

import torch_stftpr as pr
from torch_stftpr.files import read_audio
from torch_stftpr.signals import synthetic_voice
from torch_stftpr.stft import splitting

SETTINGS = ("--sample-rate", 8000, "--n-fft", 128, "--hop-length", 32, "--power", 1)
VOICE = synthetic_voice(48000, 8000, generator=torch.Generator().manual_seed(0))
LINEAR = Spectrogram(128, hop_length=32, power=1)
MEL = MelSpectrogram(8000, 128, hop_length=32, n_mels=30, power=1, norm="slaney", mel_scale="slaney")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()


@pytest.mark.parametrize(
    ("measure", "options"),
    [(LINEAR, ()), (MEL, ("--n-mels", 30, "--mel-scale", "slaney")), (MEL, ("--filterbank", "in/bands.npy"))],
)
def test_a_folder_of_any_layout_and_length(tmp_path, monkeypatch, measure, options):
    monkeypatch.setattr(splitting, "BLOCK_VALUES", 150_000)
    signals = {"short": VOICE[None, :3200], "stereo": VOICE[:8000].view(2, -1), "long": VOICE[None]}
    np.save("in/short.npy", measure(signals["short"][0]).log().T.double())
    np.save("in/stereo.npy", measure(signals["stereo"]).log())
    np.save("in/long.npy", measure(VOICE).log().half())
    if "--filterbank" in options:
        np.save("in/bands.npy", MEL.mel_scale.fb.T)
    assert stftpr("invert", "in", "-o", "out", *SETTINGS, "--scale", "log", *options) == 0
    assert tree(tmp_path / "out") == ["long.wav", "short.wav", "stereo.wav"]
    for name, x in signals.items():
        y, rate = read_audio(f"out/{name}.wav")
        assert (rate, y.shape) == (8000, x.shape) and pr.spectral_convergence(measure(x), measure(y)).max() <= 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ((), "Add --sample-rate, --n-fft, --hop-length, --power"),
        (SETTINGS[:-2], "Add --power"),
        ((*SETTINGS, "--n-mels", 30), "Add --mel-scale"),
        (SETTINGS, r"\(30, 101\).*--n-mels"),
        ((*SETTINGS, "--n-mels", 30, "--mel-scale", "slaney"), "Add --scale"),
    ],
)
def test_a_missing_setting_is_asked_for_by_name(tmp_path, capsys, options, message):
    np.save("in/a.npy", MEL(VOICE[:3200]).log())
    assert stftpr("invert", "in", "-o", "out", *options) == 1
    assert re.fullmatch(f"stftpr: .*{message}.*\n", capsys.readouterr().err) and not tree(tmp_path / "out")


def test_pickles_and_damaged_arrays_are_refused(tmp_path, capsys):
    good = LINEAR(VOICE[:3200]).numpy()
    for name, values in {"good": good, "pickled": np.array([{}]), "complex": good + 0j, "nan": good * np.nan}.items():
        np.save(f"in/{name}.npy", values)
    (tmp_path / "in/cut.npy").write_bytes((tmp_path / "in/good.npy").read_bytes()[:-9])
    assert stftpr("invert", "in", "-o", "out", *SETTINGS) == 1
    assert len(capsys.readouterr().err.splitlines()) == 4 and tree(tmp_path / "out") == ["good.wav"]


def test_a_folder_of_measurements_still_converts_beside_other_arrays(tmp_path, capsys):
    stftpr("measure", write(tmp_path / "a.wav", VOICE[None, :3200]), "-o", "in")
    np.save("in/labels.npy", np.arange(5))
    assert stftpr("invert", "in", "-o", "out") == 0 and tree(tmp_path / "out") == ["a.wav"]
    assert "1 passed over" in capsys.readouterr().out
