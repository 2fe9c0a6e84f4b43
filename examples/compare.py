"""Compare every inversion on held-out audio. Writes a CSV table, a plot of quality against time, and audio.

python examples/compare.py --data FOLDER --checkpoints runs/*/lightning_logs/*/checkpoints/*.ckpt
"""

import argparse
import csv
import math
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import torch
from learned.data import AudioData, Clips
from learned.methods import Candidate, classical_methods, learned_methods
from learned.scores import perceptual
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

import torch_stftpr as pr
from torch_stftpr.files import write_audio


def with_noise(level: float) -> Callable[[Tensor], Tensor]:
    return lambda magnitude: (magnitude * (1 + level * torch.randn_like(magnitude))).abs()


CONDITIONS = {
    "clean": lambda magnitude: magnitude,
    "float16": lambda magnitude: magnitude.half().float(),
    "noise-1": with_noise(0.01),
    "noise-5": with_noise(0.05),
    "noise-20": with_noise(0.2),
}


def evaluate(method: Candidate, condition: str, clips: list[Tensor], args: argparse.Namespace) -> dict[str, object]:
    """One row: medians over the clips, and the time for all of them."""
    plain = pr.STFTMagnitude(pr.PolarizedWindows(args.n_fft, args.hop_length))
    scores, seconds = [], 0.0
    torch.manual_seed(0)
    for index, clip in enumerate(clips):
        magnitude = CONDITIONS[condition](method.measure(clip[None].to(args.device)))
        start = time.perf_counter()
        restored = method.invert(magnitude, len(clip))[0].cpu()
        seconds += time.perf_counter() - start
        errors = pr.relative_error(clip, restored), pr.spectral_convergence(plain(clip)[0], plain(restored)[0])
        snr, sc = (20 * float(error.log10()) for error in errors)
        scores.append((-snr, sc, *perceptual(clip, restored, args.sample_rate)))
        if index < args.listen:
            name = "-".join("".join(c if c.isalnum() else " " for c in method.name.lower()).split())
            write_audio(args.output / "audio" / f"{index}" / condition / f"{name}.wav", restored, args.sample_rate)
    medians = [
        statistics.median([v for v in column if not math.isnan(v)] or [math.nan])
        for column in zip(*scores, strict=True)
    ]
    return {
        "method": method.name,
        "condition": condition,
        "numbers_per_sample": round(magnitude.numel() / len(clip), 1),
        **{key: round(value, 3) for key, value in zip(("snr_db", "sc_db", "pesq", "stoi"), medians, strict=True)},
        "real_time_factor": round(seconds * args.sample_rate / sum(map(len, clips)), 5),
        "parameters": method.parameters,
        "training_seconds": round(method.training_seconds),
    }


def plot(rows: list[dict], path: Path) -> None:
    """A row for each method, by its name: its quality in each condition, and beside that its time."""
    conditions = list(dict.fromkeys(row["condition"] for row in rows))
    first = sorted((row for row in rows if row["condition"] == conditions[0]), key=lambda row: -row["sc_db"])
    names = [row["method"] for row in first]
    figure = Figure((10, 1.5 + 0.3 * len(names)), layout="constrained")
    quality, speed = figure.subplots(1, 2, sharey=True, width_ratios=(2, 1))
    for condition, marker in zip(conditions, "osD^v", strict=False):
        values = {row["method"]: row["sc_db"] for row in rows if row["condition"] == condition}
        quality.plot([values[name] for name in names], names, marker, label=condition)
    speed.barh(names, [row["real_time_factor"] for row in first], color="0.6", log=True)
    quality.set(xlabel="spectral convergence, dB (further right is better)"), quality.invert_xaxis()
    speed.set(xlabel="seconds per second of audio"), quality.grid(alpha=0.3), quality.legend()
    figure.savefig(path, dpi=90)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("--data", help="a folder of audio, of which the test split is used (synthetic audio)")
    add("--all-files", action="store_true", help="use every file: for a folder that no model was trained on")
    add("--split-seed", type=int, default=0, help="as in training")
    add("--checkpoints", nargs="*", type=Path, default=[])
    add("--untrained", action="store_true", help="add each learned model with fresh weights")
    add("--conditions", nargs="+", choices=CONDITIONS, default=list(CONDITIONS))
    add("--clips", type=int, default=16, help="the most files to use")
    add("--seconds", type=float, default=3, help="the most to use of each")
    add("--listen", type=int, default=1, help="clips to write as audio")
    add("--sample-rate", type=int, default=8000)
    add("--n-fft", type=int, default=256)
    add("--hop-length", type=int, default=64)
    add("--device", default="cpu")
    add("-o", "--output", type=Path, default=Path("results/compare"))
    args = parser.parse_args()
    try:
        learned = [method for path in args.checkpoints for method in learned_methods(path, vars(args), args.untrained)]
        data = AudioData(args.data, split_seed=args.split_seed)
        source = Clips(
            data.sources if args.all_files else data.splits["test"],
            args.sample_rate,
            int(args.seconds * args.sample_rate),
            shuffle=False,
            pad=False,
        )
        usable = (clip for clip in map(source.__getitem__, range(len(source))) if len(clip) > args.n_fft and clip.any())
        clips = [clip for clip, _ in zip(usable, range(args.clips), strict=False)]
        if not clips:
            raise ValueError(f"a clip must be longer than n_fft={args.n_fft} and not silent, but none is. Add files.")
    except (ValueError, OSError) as error:
        raise SystemExit(f"compare.py: {error}") from error
    methods = classical_methods(args.n_fft, args.hop_length, args.device) + learned
    for index, clip in enumerate(clips[: args.listen]):
        write_audio(args.output / "audio" / f"{index}" / "original.wav", clip, args.sample_rate)
    cases = [(method, condition) for condition in args.conditions for method in methods]
    rows = [evaluate(*case, clips, args) for case in tqdm(cases, disable=None)]
    args.output.mkdir(parents=True, exist_ok=True)
    with open(args.output / "table.csv", "w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    plot(rows, args.output / "quality_time.png")
    print(f"{len(methods)} methods on {len(clips)} clips: wrote {args.output}")


if __name__ == "__main__":
    main()
