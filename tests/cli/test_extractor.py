"""``stftpr invert --extractor``."""

import runpy

import numpy as np
import pytest
import soundfile
import torch
from front_ends import band_errors
from support import speech

from torch_stftpr.cli import main

MODULE = """
import torch, torchaudio
MEL = torchaudio.transforms.MelSpectrogram(16000, 512, hop_length=128, n_mels=64)
def log_mel(x):
    return MEL(x).clamp_min(1e-8).log().T
def stacked(x):
    values = log_mel(x)
    values = (values - values.mean(0)) / values.std(0)
    return values[: len(values) // 2 * 2].reshape(-1, 128)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "my_features.py").write_text(MODULE)
    (tmp_path / "in").mkdir()
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("name", "more"), [("my_features:log_mel", ["--vocoder"]), ("my_features.py:stacked", ["--like", "like.wav"])]
)
def test_a_folder_is_inverted_after_one_probe(folder, capsys, name, more):
    x = speech()[0][:40001]
    soundfile.write("like.wav", x, 16000)
    for index in range(2):
        np.save(f"in/{index}.npy", runpy.run_path("my_features.py")[name.partition(":")[2]](x))
    assert main(["invert", "in", "-o", "out", "--extractor", name, "--sample-rate", "16000", *more]) == 0
    assert capsys.readouterr().err.count("64 bands") == 1
    for index in range(2):
        y = torch.from_numpy(soundfile.read(f"out/{index}.wav", dtype="float32")[0])
        assert abs(len(y) - len(x)) < 256 and max(map(abs, band_errors(x[:39700], y[:39700], 16000))) < 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--extractor my_features:log_mel", "Add --sample-rate"),
        ("--extractor my_features --sample-rate 16000", "MODULE:FUNCTION"),
        ("--extractor my_features:missing --sample-rate 16000", "AttributeError"),
        ("--extractor my_features:torch --sample-rate 16000", "is a module"),
        ("--extractor my_features:log_mel --recipe whisper", "Drop one"),
        ("--recipe whisper --like like.wav", "drop --like"),
        ("--recipe whisper --full-band", "Add --vocoder"),
    ],
)
def test_a_wrong_option_gets_one_line(folder, capsys, options, message):
    np.save("in/mel.npy", np.zeros((20, 64)))
    assert main(["invert", "in", "-o", "out", *options.split()]) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
