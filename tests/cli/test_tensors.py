"""Spectrograms in the files of ``torch.save`` and safetensors."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from running import stftpr, tree
from support import noise

import torch_stftpr as pr
from torch_stftpr.files import read_audio

MEL = noise(80, 12) - 5
RECIPE = ("--recipe", "hifi_gan", "--n-iter", 2)
reads_pickles = pytest.mark.skipif(torch.__version__ < "2.10", reason="this torch's loader has advisories")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()


def assert_inverted(name, values):
    assert stftpr("invert", name, "-o", "a.wav", "--overwrite", *RECIPE) == 0
    assert torch.equal(read_audio("a.wav")[0][0], pr.recipes.hifi_gan(n_iter=2)(values.float()))


@reads_pickles
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16, torch.float8_e4m3fn])
def test_one_tensor_at_any_precision(dtype):
    values = MEL.to(dtype)
    torch.save(values[None], "a.pt")
    torch.save({"mel": values}, "a.pth")
    safetensors.torch.save_file({"mel": values}, "a.safetensors")
    for name in ("a.pt", "a.pth", "a.safetensors"):
        assert_inverted(name, values)


@reads_pickles
@pytest.mark.parametrize("is_zip", [True, False])
def test_a_parameter_that_was_saved_from_a_gpu(monkeypatch, is_zip):
    monkeypatch.setattr(torch.serialization, "location_tag", lambda _: "cuda:3")
    torch.save(torch.nn.Parameter(MEL.T), "a.pt", _use_new_zipfile_serialization=is_zip)
    assert b"cuda:3" in Path("a.pt").read_bytes()
    assert_inverted("a.pt", MEL)


class Runs:
    def __reduce__(self):
        return os.mkdir, ("ran",)


@reads_pickles
@pytest.mark.filterwarnings("ignore")
def test_anything_else_is_refused_by_name_and_the_other_files_go_on(tmp_path, capsys):
    contents = {
        "code": (Runs(), "mkdir"),
        "module": (torch.nn.Linear(1, 1), "Linear"),
        "state": ({"mel": MEL, "rate": 1}, "'mel', 'rate'"),
        "list": ([MEL], "a list"),
        "complex": (MEL + 0j, "complex64"),
        "sparse": (MEL.to_sparse(), "sparse"),
        "meta": (MEL.to("meta"), "meta"),
        "huge": (MEL[:, :1].expand(80, 2**30), "may take"),
    }
    for name, (content, _) in {"good": (MEL, ""), **contents}.items():
        torch.save(content, f"in/{name}.pt")
    torch.jit.script(torch.nn.ReLU()).save("in/script.pt")
    safetensors.torch.save_file({"a": MEL, "b": MEL + 1}, "in/two.safetensors")
    Path("in/cut.pt").write_bytes(Path("in/good.pt").read_bytes()[:-99])
    Path("in/words.safetensors").write_text("words")
    assert stftpr("invert", "in", "-o", "out", *RECIPE) == 1
    lines = capsys.readouterr().err
    others = {"script": "TorchScript", "two": "2 entries", "cut": "a whole file", "words": "a whole file"}
    for name, words in ({name: words for name, (_, words) in contents.items()} | others).items():
        assert re.search(rf"{name}\.\w+: .*{words}", lines), name
    assert tree(tmp_path / "out") == ["good.wav"] and not Path("ran").exists()


def test_a_checkpoint_does_not_fail_a_folder_of_arrays(tmp_path, capsys):
    np.save("in/a.npy", MEL)
    torch.save(torch.nn.Linear(1, 1).state_dict(), "in/model.pt")
    assert stftpr("invert", "in", "-o", "out", *RECIPE) == 0 and tree(tmp_path / "out") == ["a.wav"]
    assert "1 passed over" in capsys.readouterr().out


def test_an_array_of_numpy_is_read_whatever_its_suffix():
    with open("a.pt", "wb") as stream:
        np.save(stream, MEL)
    assert_inverted("a.pt", MEL)


@pytest.mark.parametrize("version", ["2.6.0", "2.9.1+cu128"])
def test_a_torch_with_advisories_loads_nothing(monkeypatch, capsys, version):
    torch.save(MEL, "a.pt")
    monkeypatch.setattr(torch, "__version__", version)
    monkeypatch.setattr(torch, "load", lambda *_, **__: Path("loaded").touch())
    assert stftpr("invert", "a.pt", "-o", "out", *RECIPE) == 1 and not Path("loaded").exists()
    assert "torch 2.10 or later" in capsys.readouterr().err


def test_the_line_for_a_file_that_is_not_read_converts_it(capsys):
    torch.save(MEL, "b.bin")
    assert stftpr("invert", "b.bin", "-o", "out", *RECIPE) == 1
    subprocess.run([sys.executable, *shlex.split(capsys.readouterr().err.partition("with: python")[2])], check=True)
    assert np.array_equal(np.load("b.npy"), MEL)
