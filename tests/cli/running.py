"""Running the command, and the files around it."""

import sys

import soundfile

from torch_stftpr import cli

COMMAND = [sys.executable, "-m", "torch_stftpr"]


def stftpr(*arguments):
    return cli.main(list(map(str, arguments)))


def write(path, x, rate=16000, subtype="FLOAT"):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, x.numpy().T, rate, subtype)
    return path


def tree(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())
