"""Train the small acoustic model whose mels the benchmark of speech synthesis inverts. It takes about a minute."""

import argparse
from pathlib import Path

import torch
from learned.acoustic import trained

from torch_stftpr.files import find_files, read_audio

RESULTS = Path(__file__).parents[1] / "results"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--audio", type=Path, default=RESULTS / "corpus/tune/speech", help="a folder of speech")
    parser.add_argument("--steps", type=int, default=1200)
    parser.add_argument("--output", type=Path, default=RESULTS / "acoustic.pt")
    args = parser.parse_args()
    speech = [(channels[0], rate) for channels, rate in map(read_audio, find_files(args.audio))]
    torch.save(trained(speech, args.steps).state_dict(), args.output)
