"""Files of the wrong kind, and options that would mean something else than was meant."""

import pickle
import re

import librosa
import numpy as np
import pytest
import scipy.signal
import torch
from running import stftpr, tree, write
from support import voice

import torch_stftpr as pr
from torch_stftpr.files import read_audio

X = voice(8000)
MEL = librosa.feature.melspectrogram(y=X.numpy())
RECIPE = ("--recipe", "librosa_mel")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("mel.npy", MEL)


def inverted(values, *options):
    np.save("a.npy", values)
    assert stftpr("invert", "a.npy", "-o", "a.wav", "--overwrite", *options) == 0
    return read_audio("a.wav")[0][0]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("invert in.wav -o out", "is audio.*stftpr measure"),
        ("invert in.wav -o out --recipe whisper", "is audio.*stftpr measure"),
        ("invert sounds -o out", "is audio.*stftpr measure"),
        ("invert two.npz -o out --recipe librosa_mel", "holds mel, sr"),
        ("invert a.pkl -o out", "is a pickle.*No pickle is read"),
        ("invert a.png -o out --recipe whisper", "is a picture"),
        ("info mel.npy", "is an array of NumPy.*stftpr invert"),
        ("plot in.wav", "is audio"),
        ("measure mel.npy -o out", "is an array of NumPy"),
        ("roundtrip m.npz", "is a measurement.*stftpr invert"),
        ("invert mel.npy -o - --recipe librosa_mel", "a pipe"),
        ("invert mel.npy -o out --recipe tacotron --power 1.5", "--magnitude-power"),
    ],
)
def test_the_line_says_what_it_is_and_what_to_do(tmp_path, capsys, line, message):
    stftpr("measure", write(tmp_path / "in.wav", X[None]), "-o", "m.npz")
    write(tmp_path / "sounds/in.wav", X[None])
    np.savez("two.npz", mel=MEL, sr=22050)
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(MEL))
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n")
    before = tree(tmp_path)
    assert stftpr(*line.split()) == 1 and re.search(message, capsys.readouterr().err) and tree(tmp_path) == before


def test_a_batch_is_not_written_as_channels_in_silence(capsys):
    inverted(np.stack([MEL[:, :4]] * 16), *RECIPE)
    assert "a batch" in capsys.readouterr().err


def test_a_kept_output_of_another_recipe_says_just_that(capsys):
    inverted(MEL, *RECIPE)
    stftpr("invert", "a.npy", "-o", "a.wav", "--recipe", "hifi_gan", "--num-mels", 128, "--vocoder")
    assert "made with --recipe librosa_mel. Add" in capsys.readouterr().err


@pytest.mark.parametrize("word", ["no", "f", "2"])
def test_a_switch_is_true_or_false(capsys, word):
    with pytest.raises(SystemExit):
        stftpr("invert", "mel.npy", "-o", "out", *RECIPE, "--htk", word)
    assert "true or false" in capsys.readouterr().err


def test_the_commands_own_options_give_way_to_a_recipes():
    values = torch.from_numpy(MEL)
    assert torch.equal(inverted(MEL, *RECIPE, "--pad-mode", "edge"), pr.recipes.librosa_mel(pad_mode="edge")(values))
    assert torch.equal(inverted(MEL, *RECIPE, "--no-center"), pr.recipes.librosa_mel(center=False)(values))
    values = torch.from_numpy(scipy.signal.spectrogram(X.numpy(), 16000, ("tukey", 0.5))[2])
    sound = inverted(values, "--recipe", "scipy_spectrogram", "--fs", 16000, "--window", "('tukey',0.5)")
    assert torch.equal(sound, pr.recipes.scipy_spectrogram(16000, ("tukey", 0.5))(values))
