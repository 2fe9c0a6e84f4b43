"""Which files a command takes, what it writes, and how it ends."""

import os
import re
import signal
import subprocess
import sys
import time

import pytest
import torch
from encoding import encoded
from running import COMMAND, stftpr, tree, write
from support import noise

from torch_stftpr.cli import plan
from torch_stftpr.files import read_audio


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "in/a.wav", 0.1 * noise(2, 3000))


def test_newly_read_files_give_way_and_all_are_counted(tmp_path, capsys):
    for name in ("a.m4a", "b.m4a", "b.wma", "notes.txt"):
        (tmp_path / "in" / name).write_bytes(encoded("ipod", "aac"))
    (tmp_path / "in/film.avi").write_bytes(b"YUV4MPEG2 W2 H2 F1:1 Cmono\nFRAME\n" + bytes(4))
    write(tmp_path / "in/out/old.wav", noise(1, 900))
    assert stftpr("measure", "in", "-o", "in/out") == 0
    output = capsys.readouterr()
    assert output.out.startswith("2 written, 0 kept, 0 failed, 4 passed over")
    assert "a.m4a is passed over" in output.err and tree(tmp_path / "in/out") == ["a.npz", "b.npz", "old.wav"]


def test_a_folder_may_be_its_own_output(tmp_path):
    assert stftpr("measure", "in", "-o", "in") == 0 and tree(tmp_path / "in") == ["a.npz", "a.wav"]


def test_an_unreadable_folder_is_a_failure(tmp_path, monkeypatch, capsys):
    (tmp_path / "in/locked").mkdir()
    scandir = os.scandir

    def refusing(path):
        if str(path).endswith("locked"):
            raise PermissionError(13, "Permission denied")
        return scandir(path)

    monkeypatch.setattr(os, "scandir", refusing)
    assert stftpr("measure", "in", "-o", "m") == 1
    output = capsys.readouterr()
    assert "locked: the folder cannot be read" in output.err and output.out.startswith("1 written, 0 kept, 1 failed")


@pytest.mark.parametrize("ignores_case", [False, True])
def test_names_that_differ_in_case_clash_where_the_file_system_ignores_it(tmp_path, monkeypatch, ignores_case):
    if not ignores_case and plan.ignores_case(tmp_path):
        pytest.skip("this file system ignores case")
    if ignores_case:
        monkeypatch.setattr(plan, "ignores_case", lambda _: True)
    write(tmp_path / "in/A.aiff", noise(1, 900))
    assert stftpr("measure", "in", "-o", "m") == ignores_case and len(tree(tmp_path / "m")) == 2 * (not ignores_case)


@pytest.mark.parametrize(
    ("command", "options", "named"),
    [
        ("measure", ("--n-fft", 256, "--hop-length", 128), "--n-fft 512, not 256"),
        ("measure", ("--precision", "float16"), "--precision float32, not float16"),
        ("measure", ("--windows", "hermite"), "--windows polarized, not hermite"),
        ("invert", ("--format", "wav16"), "--format wav, not wav16"),
        ("invert", ("--n-iter", 2), "--n-iter 0, not 2"),
    ],
)
def test_a_second_run_names_the_setting_that_differs(capsys, command, options, named):
    runs = {"measure": ("measure", "in", "-o", "m"), "invert": ("invert", "m", "-o", "out")}
    assert [stftpr(*run) for run in (*runs.values(), runs[command])] == [0, 0, 0] and not capsys.readouterr().err
    assert stftpr(*runs[command], *options) == 0
    assert re.fullmatch(f".*{named}. Add --overwrite.*\n", capsys.readouterr().err)


@pytest.mark.parametrize(
    "arguments",
    [("m/a.npz", "-o", "back.mp3"), ("m", "-o", "back.ogg"), ("m/a.npz", "-o", "back.wav", "--format", "flac")],
)
def test_an_audio_name_that_is_not_written_is_refused(tmp_path, capsys, arguments):
    stftpr("measure", "in", "-o", "m")
    assert stftpr("invert", *arguments) == 1 and "is written as" in capsys.readouterr().err
    assert not list(tmp_path.glob("back*"))


def test_plot_writes_into_a_folder_and_info_names_the_window(tmp_path, capsys):
    stftpr("measure", "in", "-o", ".")
    assert stftpr("plot", "a.npz", "-o", "new/") == stftpr("plot", "a.npz", "-o", "in") == stftpr("info", "a.npz") == 0
    assert (tmp_path / "new/a.png").is_file() and (tmp_path / "in/a.png").is_file()
    output = capsys.readouterr().out
    assert re.search("window +Hann", output) and "stored_window" not in output


def test_roundtrip_keeps_the_sign_of_channels_in_opposite_phase(tmp_path):
    for sign in (1, -1):
        x = sign * torch.stack([noise(3000), 0.1 * noise(3000, seed=1) - noise(3000)])
        assert stftpr("roundtrip", write(tmp_path / "a.wav", x), "-o", "b.wav") == 0
        torch.testing.assert_close(read_audio("b.wav")[0], x, atol=1e-4, rtol=0)


def test_roundtrip_goes_on_without_torchaudio(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "torchaudio", None)
    assert stftpr("roundtrip", "in/a.wav") == 0
    output = capsys.readouterr()
    assert re.fullmatch(".*torchaudio.*without Griffin-Lim.\n", output.err) and "higher is better" in output.out


@pytest.mark.parametrize(("level", "status"), [(1, 0), (1.2, 1)])
def test_only_the_rounding_of_float16_is_clipped(tmp_path, level, status):
    x = (noise(2, 44100) + 3 * torch.arange(44100).div(40).sin()).clamp(-1, 1)
    assert stftpr("measure", write(tmp_path / "a.wav", level * x), "-o", ".", "--precision", "float16") == 0
    assert stftpr("invert", "a.npz", "-o", "b.flac") == status
    assert status or (read_audio("b.flac")[0] - x).abs().max() <= 0.05


@pytest.mark.parametrize("devices", [1, 2])
@pytest.mark.slow
def test_sigterm_ends_every_process_with_one_line(tmp_path, devices):
    for index in range(8):
        write(tmp_path / f"long/{index}.wav", noise(1, 3_000_000))
    arguments = ["measure", "long", "-o", "m", "--devices", str(devices), "--device", "cpu"]
    with subprocess.Popen([*COMMAND, *arguments], stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not tree(tmp_path / "m"):
            time.sleep(0.01)
        process.send_signal(signal.SIGTERM)
        _, errors = process.communicate(timeout=30)  # It returns once no process holds the pipe.
    assert process.returncode == 143 and re.fullmatch("stftpr: stopped by SIGTERM.*\n", errors)
    assert len(tree(tmp_path / "m")) < 8 and not list(tmp_path.rglob("*.part"))


def test_a_slurm_job_that_is_set_up_wrongly_gets_one_line(monkeypatch, capsys):
    monkeypatch.setenv("SLURM_NTASKS", "2")
    monkeypatch.setenv("SLURM_JOB_NAME", "job")
    assert stftpr("measure", "in", "-o", "m", "--devices", 2, "--device", "cpu") == 1
    assert re.fullmatch("stftpr: .*--ntasks-per-node.*\n", capsys.readouterr().err)
