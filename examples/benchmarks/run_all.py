"""Run every benchmark, each in a process of its own, with the options given here."""

import subprocess
import sys
from pathlib import Path

for name in ("polarized", "noise", "hop_one", "lattice", "spectrogram", "mel", "training", "commands", "picture"):
    print(f"\n# {name}", flush=True)
    subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py"), *sys.argv[1:]], check=True)
