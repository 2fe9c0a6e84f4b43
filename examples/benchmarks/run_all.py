"""Run every benchmark, each in a process of its own, with the options given here."""

import subprocess
import sys
from pathlib import Path

SEVERAL_WINDOWS = ("polarized", "noise", "hop_one", "theory", "lattice")
ONE_WINDOW = (
    "spectrogram",
    "mel",
    "cost",
    "features",
    "extractors",
    "streams",
    "no_lookahead",
    "synthesis",
    "stereo",
    "reference",
)

for name in (*SEVERAL_WINDOWS, *ONE_WINDOW, "stretch", "long_calls", "training", "export", "commands", "picture"):
    print(f"\n# {name}", flush=True)
    subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py"), *sys.argv[1:]], check=True)
