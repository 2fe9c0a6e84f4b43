"""What the fixtures of each release hold. Only released names are used, so that this runs on that release too."""

import argparse
import inspect
from pathlib import Path

import torch
import torchaudio

import torch_stftpr as pr
from torch_stftpr import analysis, files, functional, signals
from torch_stftpr.analysis import plots
from torch_stftpr.cli.parser import build_parser

FOLDER = Path(__file__).parent
RELEASES = ("0.1.0", "0.2.0")
LENGTH, RATE = 160, 8000
WINDOW = {"hop_length": 8, "win_length": 30, "window_fn": torch.hamming_window}
PRECISIONS = ("float16", "float32", "float64")
CHECKPOINTS = {
    "DeepGriffinLim": {"n_iter": 2},
    "Denoiser": {"polarized": True, "n_iter": 1},
    "TwoStage": {},
    "Enhancer": {},
}


def signal():
    t = torch.arange(LENGTH, dtype=torch.float64)
    return torch.stack([(0.007 * t * t).cos() + 0.3, (0.37 * t * t).sin() * (1 + t / LENGTH)]).float()


def hermite(hop=1):
    return pr.HermiteWindows([0, 3, 6, 9] if hop == 1 else [0, 1, 2], 36, hop)


def learnable(hop=1, dtype=torch.float32):
    return pr.CustomWindows(hermite(hop)().to(dtype), hop, learnable=True)


def polarized(**options):
    return pr.STFTMagnitude(pr.PolarizedWindows(32, 8, window_fn=torch.hamming_window, win_length=30), **options)


def pair(spec, kind=pr.InverseSTFTMagnitude, **options):
    spec = pr.STFTMagnitude(spec) if isinstance(spec, pr.Windows) else spec
    return torch.nn.Sequential(spec, kind(spec, **options))


def gauss():
    return pr.FractionalGaussWindows(6, 4, 32, dt=0.25)


def mel_transform():
    return torchaudio.transforms.MelSpectrogram(RATE, 32, n_mels=8, pad=4, **WINDOW)


def filterbank():
    """Its last filter is empty."""
    return (1 - (torch.arange(17.0) - torch.linspace(1, 18, 13)[:, None]).abs() / 1.5).clamp_min(0)


MODELS = {
    "polarized": lambda: pair(polarized(power=2, pad_mode="constant")),
    "polarized two-sided": lambda: pair(polarized(onesided=False)),
    "polarized robust": lambda: pair(polarized(), n_iter=4, robust=True),
    "summed": lambda: pair(gauss(), pr.SummedInversion, eps=2e-3),
    "partitioned": lambda: pair(hermite(), pr.PartitionedInversion, eps=1e-3),
    "completed": lambda: pair(hermite(), pr.LeastSquaresInversion, eps=1e-3, completion_rounds=2),
    "hop one": lambda: pair(hermite()),
    "lattice": lambda: pair(pr.FractionalGaussWindows(3, 2, 32, 2)),
    "weighted": lambda: pair(polarized(), n_iter=2, weights=[1, 0.5, 0.5, 0.5, 0.5]),
    "summed by default": lambda: pair(gauss(), pr.SummedInversion),
    "partitioned by default": lambda: pair(hermite(), pr.PartitionedInversion),
    "completed by default": lambda: pair(hermite(), pr.LeastSquaresInversion, completion_rounds=2),
}
LEARNABLE = {
    "learnable hop one": lambda: pair(learnable()),
    "learnable complex": lambda: pair(pr.STFTMagnitude(learnable(1, torch.complex64), onesided=False)),
    "learnable lattice": lambda: pair(learnable(2)),
}
SPECTROGRAMS = {
    "spectrogram": lambda: pr.SpectrogramInversion(32, 8, 30, 8, torch.hamming_window, 1.0, None, 0.9, LENGTH),
    "spectrogram pyramid": lambda: pr.SpectrogramInversion(
        32, 16, 30, 8, torch.hamming_window, 1.0, synchronisation="pyramid"
    ),
    "spectrogram in decibels": lambda: pr.SpectrogramInversion(
        32, **WINDOW, length=LENGTH, pad_mode="constant", normalized=True, scale="db"
    ),
    "mel": lambda: pr.MelSpectrogramInversion(mel_transform()),
    "mel from a filterbank": lambda: pr.MelSpectrogramInversion.from_filterbank(
        filterbank(), 800, 32, **WINDOW, power=1, n_iter=20, scale="log"
    ),
}
LOSSES = {
    "waveform loss": pr.WaveformLoss,
    "convergence loss": lambda: pr.SpectralConvergenceLoss(reduction="sum"),
    "distance loss": lambda: pr.MagnitudeDistanceLoss(reduction="none"),
}
FAMILIES = {
    "polarized": lambda: polarized().windows,
    "hermite": lambda: hermite(2),
    "gauss": lambda: pr.FractionalGaussWindows(3, 2, 32, 2),
    "custom": lambda: learnable(2),
}


def begun_streams():
    """Both streams, part of the way through the signal."""
    streams = torch.nn.Sequential(pr.StreamingSTFTMagnitude(polarized()), pr.StreamingInversion(polarized()))
    streams(signal()[:, :90])
    return streams


def amplitudes(name, x):
    """What the one-window model ``name`` is given, at power 1 and on a linear scale."""
    if name == "mel":
        return mel_transform()(x).sqrt()
    if name == "spectrogram in decibels":
        return torchaudio.transforms.Spectrogram(32, **WINDOW, power=1, pad_mode="constant", normalized=True)(x)
    spectrogram = polarized()(x)[:, 0]
    return filterbank() @ spectrogram if name == "mel from a filterbank" else spectrogram


def restored(name, model):
    """What a learned model makes of the signal."""
    return (model(signal()) if name == "Enhancer" else model(model.spec(signal()), LENGTH)).detach()


def training_data(name):
    x = signal()
    return torch.utils.data.DataLoader(torch.stack([x, x + 0.1 * x.flip(0)], 1) if name == "Enhancer" else x, 2)


@torch.no_grad()
def output(name, model):
    x = signal()
    if name in SPECTROGRAMS:
        values, scale = amplitudes(name, x), getattr(model, "scale", "linear")
        return model({"linear": values**model.power, "log": values.log(), "db": 20 * values.log10()}[scale])
    if name in LOSSES:
        return model(polarized()(x), polarized()(x.flip(0)))
    if name == "streams":
        return torch.cat([model(x[:, 90:]), model[1](model[0].flush()), model[1].flush(LENGTH)], -1)
    return model(x)


def parameters(function):
    """Each parameter's name, kind and default."""
    listed = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else getattr(p.default, "__name__", repr(p.default))]
        for p in listed
    ]


def interface():
    """The parameters of every public function, class and method. Constants and exceptions have none."""
    found = {}
    names = {module: module.__all__ for module in (pr, functional, analysis, files)}
    names |= {plots: [n for n in dir(plots) if n.startswith("plot_")], signals: ["chirp", "mixture", "synthetic_voice"]}
    methods = ("forward", "stft", "flush", "reset", "blocks", "read_into")
    for module, name in [(owner, name) for owner in names for name in names[owner]]:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        plain = not callable(value) or (inspect.isclass(value) and issubclass(value, Warning))
        found[path] = [] if plain else parameters(value)
        found |= {f"{path}.{m}": parameters(getattr(value, m)) for m in methods if hasattr(value, m)}
    return found


def flags():
    """For each command and argument: the number of values, the default, the choices, and whether it is required."""
    (commands,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {
        f"{command} {flag}": [action.nargs, action.default, list(action.choices or ()), action.required]
        for command, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }
