"""Run the experiments of Alaifari and Yang (arXiv 2410.05486), and write their figures, audio and table."""

import argparse
import warnings
from functools import partial
from pathlib import Path

import experiments
import torch
from tqdm import tqdm

import torch_stftpr as pr
from torch_stftpr.files import FileError, read_audio
from torch_stftpr.signals import synthetic_voice

# By the name of the picture that each writes. The audio example is added once its recording is read.
FIGURES = {
    "daffodil": experiments.daffodil,
    "hermite_rings": experiments.hermite_rings,
    "signals": experiments.signals,
    "windows": experiments.hermite_windows,
    "chirp": experiments.clean_chirp,
    "noise": experiments.noise,
    "mixture": experiments.noisy_mixture,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("audio", nargs="?", type=Path, help="a recording for the audio example (a synthetic signal)")
    parser.add_argument("--figure", choices=[*FIGURES, "audio"], help="make only this figure")
    parser.add_argument("--samples", type=int, default=64000, help="the most to use of it")
    parser.add_argument("--sets", type=int, default=100, help="random sets of Hermite degrees")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/paper"))
    args = parser.parse_args()
    try:
        waveform, rate = (
            read_audio(args.audio)
            if args.audio
            else (synthetic_voice(args.samples, generator=torch.Generator().manual_seed(0))[None], 16000)
        )
    except FileError as error:
        raise SystemExit(f"reproduce.py: {error}") from error
    warnings.simplefilter("ignore", pr.CoverageWarning)  # Too few windows are the point of several experiments.
    args.output.mkdir(parents=True, exist_ok=True)
    figures = FIGURES | {"audio": partial(experiments.audio, waveform=waveform[0, : args.samples], rate=rate)}
    rows: list[experiments.Row] = []
    for name in tqdm([args.figure] if args.figure else figures, "figures", disable=None):
        rows += figures[name](args.output)
        if name == "chirp" and not args.figure:
            rows += experiments.random_sets(tqdm(range(args.sets), "random sets", leave=False, disable=None))
    lines = ["| Experiment | Paper | Ours | Ours with completion |", "|---|---|---|---|"]
    lines += [f"| {row.experiment} | {row.paper or ''} | {row.ours:.3g} | {row.completed:.2g} |" for row in rows]
    if rows:
        print("\n".join(lines))
    if args.figure:
        print(args.output / f"{args.figure}.png")
    else:
        (args.output / "table.md").write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
