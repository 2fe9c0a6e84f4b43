"""Run the experiments of Alaifari and Yang (arXiv 2410.05486), and write their figures, audio and table."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import experiments
import torch
from tqdm import tqdm

import torch_stftpr as pr
from torch_stftpr.files import FileError, read_audio
from torch_stftpr.signals import synthetic_voice


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("audio", nargs="?", type=Path, help="a recording for the audio example (a made signal)")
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
    bar = tqdm(total=40 + args.sets, bar_format="{l_bar}{bar}| {elapsed}<{remaining}", disable=None)

    def draws() -> Iterator[int]:
        for index in range(args.sets):
            yield index
            bar.update()

    def done(rows: list[experiments.Row]) -> list[experiments.Row]:
        bar.update(10)
        return rows

    with bar:
        rows = done(experiments.geometry(args.output)) + done(experiments.clean_chirp(args.output))
        rows += experiments.random_sets(draws()) + done(experiments.noisy_mixture(args.output))
        rows += done(experiments.audio(args.output, waveform[0, : args.samples], rate))
    lines = ["| Experiment | Paper | Ours | Ours with completion |", "|---|---|---|---|"]
    lines += [f"| {row.experiment} | {row.paper or ''} | {row.ours:.3g} | {row.completed:.2g} |" for row in rows]
    (args.output / "table.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    print("\n".join(lines))


if __name__ == "__main__":
    main()
