"""Score enhancers and vocoders on held-out speech, with the mean and the spread over the seeds of each model.

python examples/evaluate.py --data SPEECH --noise MUSIC --checkpoints runs/*/lightning_logs/*/checkpoints/*.ckpt
"""

import argparse
import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from learned import AudioData, Enhancer, Reconstructor, Vocoder
from learned.data import Clips, Mixtures
from learned.enhancer import si_sdr
from learned.methods import load_model
from learned.scores import perceptual
from torch import Tensor
from torchaudio.transforms import GriffinLim, InverseMelScale

import torch_stftpr as pr

# From a batch of one input, and a length, to the waveform.
Method = Callable[[Tensor, int], Tensor]


def baselines(model: Reconstructor) -> Iterator[tuple[str, Method]]:
    """What needs no training, on the same input."""
    if isinstance(model, Enhancer):
        yield "the mixture", lambda mixture, _: mixture
        return
    mel = model.mel
    sizes = {"n_fft": mel.n_fft, "hop_length": mel.hop_length, "power": 1}
    filters = {"norm": mel.mel_scale.norm, "mel_scale": mel.mel_scale.mel_scale}
    to_linear = InverseMelScale(mel.n_fft // 2 + 1, mel.n_mels, mel.sample_rate, **filters)
    yield "InverseMelScale + Griffin-Lim 32", lambda values, n: GriffinLim(length=n, **sizes)(to_linear(values))
    yield "MelSpectrogramInversion", pr.MelSpectrogramInversion(mel)
    yield "MelVocoder", pr.MelVocoder(mel)


def examples(model: Reconstructor, data: AudioData, args: argparse.Namespace) -> list[tuple[Tensor, Tensor]]:
    """Each clip, and what the model is given for it."""
    rate = model.hparams.sample_rate
    clips = Clips(data.sources[: args.clips], rate, int(args.seconds * rate), shuffle=False, pad=False)
    if isinstance(model, Enhancer):
        return [tuple(Mixtures(clips, data.noises)[index]) for index in range(len(clips))]
    return [(clips[index], model.observe(clips[index])) for index in range(len(clips))]


def score(method: Method, pairs: list[tuple[Tensor, Tensor]], rate: int) -> list[float]:
    """The means of SI-SDR, PESQ and ESTOI over the clips."""
    torch.manual_seed(0)
    results = [(clean, method(given[None], len(clean))[0]) for clean, given in pairs]
    columns = zip(*((float(si_sdr(*pair)), *perceptual(*pair, rate, extended=True)) for pair in results), strict=True)
    return [statistics.mean([value for value in column if not math.isnan(value)] or [math.nan]) for column in columns]


def cell(values: tuple[float, ...], digits: int) -> str:
    spread = f" ± {statistics.stdev(values):.{digits}f}" if len(values) > 1 and not math.isnan(sum(values)) else ""
    return f"{sum(values) / len(values):.{digits}f}{spread}"


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--checkpoints", nargs="+", type=Path, required=True)
    parser.add_argument("--data", help="a folder of speech by voices that no model heard; default: synthetic speech")
    parser.add_argument("--noise", default="made", help="a folder of noise or music, besides made noise")
    parser.add_argument("--clips", type=int, default=40, help="the most files to use; default: 40")
    parser.add_argument("--seconds", type=float, default=4, help="the most to use of each; default: 4")
    args = parser.parse_args()
    try:
        data, models = AudioData(args.data, noise=args.noise), [load_model(path)[0] for path in args.checkpoints]
    except (ValueError, OSError) as error:
        raise SystemExit(f"evaluate.py: {error}") from error
    rows: dict[str, list[list[float]]] = defaultdict(list)
    tasks: dict[tuple[int, ...], list[tuple[Tensor, Tensor]]] = {}
    for model in [model for kind in (Enhancer, Vocoder) for model in models if isinstance(model, kind)]:
        rate = model.hparams.sample_rate
        task = (rate,) if isinstance(model, Enhancer) else (rate, model.mel.n_fft, model.mel.hop_length)
        pairs = tasks[task] = tasks.get(task) or examples(model, data, args)
        trained = (lambda mixture, _, model=model: model(mixture)) if isinstance(model, Enhancer) else model
        for name, method in (*(named for named in baselines(model) if named[0] not in rows), (model.label, trained)):
            rows[name].append(score(method, pairs, rate))
    if not rows:
        raise SystemExit("evaluate.py scores enhancers and vocoders, but got neither. Use compare.py for the others.")
    print("| Method | Seeds | SI-SDR, dB | PESQ | ESTOI |\n|---|---|---|---|---|")
    for name, runs in rows.items():
        print(f"| {name} | {len(runs)} | {' | '.join(map(cell, zip(*runs, strict=True), (2, 2, 3)))} |")


if __name__ == "__main__":
    main()
