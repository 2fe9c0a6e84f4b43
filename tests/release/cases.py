"""What the fixtures of each release hold. Only released names are used, so that this runs on that release too."""

import argparse
import inspect
from functools import partial
from pathlib import Path

import torch
import torchaudio
from torchaudio.transforms import Spectrogram

import torch_stftpr as pr
from torch_stftpr import analysis, files, functional, recipes, signals
from torch_stftpr.analysis import plots
from torch_stftpr.cli.parser import build_parser

FOLDER = Path(__file__).parent
RELEASES = ("0.1.0", "0.2.0", "0.3.0", "0.4.0", "0.5.0")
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
_KALDI = {"sample_frequency": RATE, "frame_length": 4.0, "frame_shift": 1.0, "num_mel_bins": 8, "snip_edges": False}
_SCIPY = {"fs": RATE, "window": "hann", "nperseg": 32, "noverlap": 24}
_TACOTRON = {"sample_rate": RATE, "n_fft": 32, "hop_size": 8, "win_size": 30, "num_mels": 8, "fmax": None}


def cepstra():
    transforms = torchaudio.transforms
    settings = {"n_fft": 32, "n_mels": 8, "pad": 4, **WINDOW}
    mfcc = transforms.MFCC(RATE // 2, 8, melkwargs=settings)
    return torch.nn.Sequential(transforms.Resample(RATE, RATE // 2), transforms.Preemphasis(), mfcc)


def _kaldi_features(x):
    return torch.stack([torchaudio.compliance.kaldi.fbank(row[None], **_KALDI) for row in x])


def _ordinary(x):
    return polarized()(x)[:, 0]


def _banded(kind, rate, **options):
    return kind.from_filterbank(filterbank(), rate, 32, **WINDOW, power=1, **options)


def _with_options():
    """Its filters end below Nyquist, so that there is a band to fill."""
    return pr.MelVocoder.from_filterbank(filterbank()[:7], 800, 32, **WINDOW, power=1, full_band=True, predicted=True)


def _bands(x):
    return torchaudio.transforms.MelSpectrogram(RATE, 128, hop_length=16, n_mels=12)(x)


def _floored_log(x):
    return _bands(torchaudio.functional.preemphasis(x)).clamp_min(1e-4).log10().mT


def _stacked(x):
    frames = (_bands(x) + 1e-3).log().mT
    return frames[..., : frames.shape[-2] // 2 * 2, :].unflatten(-2, (-1, 2)).flatten(-2)[..., None]


def _root_without_dc(x):
    return torchaudio.transforms.Spectrogram(64, hop_length=16, power=1)(x)[..., 1:, :].sqrt()


def _probed(extract):
    return lambda: pr.inverse_of(extract, sample_rate=RATE, n_iter=3), extract


def _masked():
    transforms = torchaudio.transforms
    spectrogram = transforms.Spectrogram(32, **WINDOW, onesided=False)
    return torch.nn.Sequential(spectrogram, transforms.AmplitudeToDB(), transforms.TimeMasking(0))


def _clipped():
    transforms = torchaudio.transforms
    return torch.nn.Sequential(transforms.Spectrogram(32, **WINDOW), transforms.AmplitudeToDB(top_db=30))


_DURATIONS = {"step_size_ms": 1, "window_duration_ms": 4, "padded_duration_ms": 8}
_RIFFUSION = {"sample_rate": RATE, "num_frequencies": 8, "max_frequency": 4000, "max_value": 1e6, **_DURATIONS}
_DIFFUSION = {"y_res": 8, "sample_rate": RATE, "n_fft": 32, "hop_length": 8}
_STANDARDISED = {"mean": torch.linspace(-1, 1, 9), "std": 2.0, "use_energy": True}


def _standardised_kaldi(x):
    features = torch.stack([torchaudio.compliance.kaldi.fbank(row[None], **_KALDI, use_energy=True) for row in x])
    return (features - _STANDARDISED["mean"]) / 4


# Each model, and what makes its input from the signal. These return one of many sounds, and the same as the release.
FED = {
    "vocoder": (lambda: _banded(pr.MelVocoder, 800, stereo=True), lambda x: filterbank() @ _ordinary(x)),
    "vocoder out of its range": (lambda: _banded(pr.MelVocoder, RATE), lambda x: filterbank() @ _ordinary(x)),
    "held stereo": (lambda: pr.SpectrogramInversion(32, 3, **WINDOW, hold_phase=True, stereo=True), _ordinary),
    "kaldi": (lambda: recipes.kaldi_fbank(**_KALDI, n_iter=3), _kaldi_features),
    "scipy": (lambda: recipes.scipy_spectrogram(**_SCIPY, n_iter=3), _ordinary),
    "tacotron": (lambda: recipes.tacotron(**_TACOTRON, n_iter=3), lambda x: (_ordinary(x)[:, :8] + 0.1).log()),
    "chain": (lambda: pr.inverse_of(cepstra(), n_iter=3), lambda x: cepstra()(x)),
    "chain of five": (lambda: pr.inverse_of(polarized()), lambda x: polarized()(x)),
    "vocoder with its options": (_with_options, lambda x: filterbank()[:7] @ _ordinary(x)),
    "probed logarithms": _probed(_floored_log),
    "probed stacked frames": _probed(_stacked),
    "probed spectrogram": _probed(_root_without_dc),
    "masked two-sided chain": (lambda: pr.inverse_of(_masked(), n_iter=3), lambda x: _masked()(x)),
    "standardised kaldi": (lambda: recipes.kaldi_fbank(**_KALDI, **_STANDARDISED, n_iter=3), _standardised_kaldi),
    "floor below the peak": (lambda: pr.inverse_of(_clipped(), n_iter=3), lambda x: _clipped()(x[0])),
    "riffusion": (lambda: recipes.riffusion(**_RIFFUSION, n_iter=3), lambda x: _ordinary(x)[:, :8].neg().exp()),
    "audio-diffusion": (lambda: recipes.audio_diffusion(**_DIFFUSION, n_iter=3), lambda x: _ordinary(x)[:, :8].tanh()),
    "sources": (lambda: pr.SourceInversion(pr.SpectrogramInversion(32, **WINDOW, power=1), n_iter=2), _ordinary),
    "stretch": (lambda: pr.Stretch(RATE, 1.25, n_fft=32, stereo=True), torch.clone),
    "stretch by default": (lambda: pr.Stretch(1000, 0.8), torch.clone),
    "pitch shift": (lambda: pr.PitchShift(RATE, 7, n_fft=32), torch.clone),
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


# For each stream of one window: its inversion, its input, and the axis of the frames in that.
ONE_WINDOW_STREAMS = {
    "mel stream": (lambda: _banded(pr.MelSpectrogramInversion, 800), lambda x: filterbank() @ _ordinary(x), -1),
    "stereo stream": (*FED["held stereo"], -1),
    "vocoder stream": (*FED["vocoder with its options"], -1),
    "kaldi stream": (*FED["kaldi"], -2),
    "live stream": (lambda: pr.SpectrogramInversion(104, hop_length=12), Spectrogram(104, hop_length=12), -1),
}


def begun_stream(name):
    """A stream of one window, with frames in its look-ahead buffer and frames that wait."""
    build, features, axis = ONE_WINDOW_STREAMS[name]
    stream = pr.StreamingSpectrogramInversion(build(), lookahead=0 if name == "live stream" else 3)
    stream(features(signal()).narrow(axis, 0, 11))
    return stream


STREAMS = {"streams": begun_streams} | {name: partial(begun_stream, name) for name in ONE_WINDOW_STREAMS}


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
    if name == "sources":
        return model(_ordinary(x), x.sum(0))
    if name in FED:
        return model(FED[name][1](x))
    if name in ONE_WINDOW_STREAMS:
        _, features, axis = ONE_WINDOW_STREAMS[name]
        return torch.cat([model(features(x).tensor_split([11], axis)[1]), model.flush(LENGTH)], -1)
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
    names = {module: module.__all__ for module in (pr, functional, analysis, files, recipes)}
    names |= {plots: [n for n in dir(plots) if n.startswith("plot_")], signals: ["chirp", "mixture", "synthetic_voice"]}
    methods = ("forward", "stft", "flush", "reset", "blocks", "read_into", "from_filterbank")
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
