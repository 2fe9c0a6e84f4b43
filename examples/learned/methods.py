"""The methods of the comparison, behind one interface."""

import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torchaudio
from torch import Tensor

import torch_stftpr as pr

from .base import Reconstructor, check_settings
from .enhancer import Enhancer
from .vocoder import Vocoder


class Candidate(NamedTuple):
    name: str
    measure: Callable[[Tensor], Tensor]
    invert: Callable[[Tensor, int], Tensor]
    parameters: int = 0
    training_seconds: float = 0


def classical_methods(n_fft: int, hop: int, device: str) -> list[Candidate]:
    """Everything that needs no training."""

    def ours(name: str, windows: pr.Windows, kind: Any = pr.InverseSTFTMagnitude, **options: Any) -> Candidate:
        spec = pr.STFTMagnitude(windows).to(device)
        return Candidate(name, spec, kind(spec, **options))

    def spectrogram(hop: int) -> Callable[[Tensor], Tensor]:
        return torchaudio.transforms.Spectrogram(n_fft, hop_length=hop, power=1).to(device)

    def griffin_lim(name: str, n_iter: int, hop: int, momentum: float = 0.99) -> Candidate:
        window = torch.hann_window(n_fft, device=device)

        def invert(magnitude: Tensor, length: int) -> Tensor:
            return torchaudio.functional.griffinlim(
                magnitude, window, n_fft, hop, n_fft, 1, n_iter, momentum, length, True
            )

        return Candidate(name, spectrogram(hop), invert)

    hermite, polarized = pr.HermiteWindows([0, 5, 10, 15, 20], 64), pr.PolarizedWindows(n_fft, hop)
    dense = max(round(hop / 5), 1)
    return [
        ours("Algorithm 1", pr.FractionalGaussWindows(6, 4, 32, dt=0.25), pr.SummedInversion),
        ours("Algorithm 2", hermite, pr.PartitionedInversion),
        ours("least squares", hermite, pr.LeastSquaresInversion),
        ours("polarized", polarized),
        ours("polarized, 8 steps", polarized, n_iter=8),
        ours("polarized, robust, 8 steps", polarized, n_iter=8, robust=True),
        ours("4 Gauss windows, 16 steps", pr.FractionalGaussWindows(4, 2, n_fft, max(n_fft // 16, 1)), n_iter=16),
        Candidate(
            "SpectrogramInversion", spectrogram(hop), pr.SpectrogramInversion(n_fft, hop_length=hop, power=1).to(device)
        ),
        griffin_lim("Griffin-Lim 32, no momentum", 32, hop, momentum=0),
        griffin_lim("Griffin-Lim 32", 32, hop),
        griffin_lim("Griffin-Lim 200", 200, hop),
        griffin_lim(f"Griffin-Lim 32, hop {dense}", 32, dense),
    ]


def _untrained(checkpoint: dict[str, Any]) -> Reconstructor:
    kind = {kind.__name__: kind for kind in Reconstructor.__subclasses__()}[checkpoint["model"]]
    return kind(**{key: value for key, value in checkpoint["hyper_parameters"].items() if key[0] != "_"}).eval()


def load_model(path: Path) -> tuple[Reconstructor, dict[str, Any]]:
    """The trained model in a checkpoint of ``examples/train.py``, and that checkpoint."""
    try:
        checkpoint = torch.load(path, "cpu", weights_only=True)
        model = _untrained(checkpoint)
    except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError) as error:
        raise ValueError(f"a checkpoint must come from examples/train.py, but {path} does not. Train one.") from error
    model.load_state_dict(checkpoint["state_dict"])
    return model, checkpoint


def learned_methods(path: Path, settings: dict[str, Any], untrained: bool) -> list[Candidate]:
    """The model in a checkpoint, if it fits the STFT in ``settings``, and on request its untrained twin."""
    trained, checkpoint = load_model(path)
    if isinstance(trained, Enhancer | Vocoder):
        print(f"skipping {path}, which does not invert magnitudes. Score it with evaluate.py.", file=sys.stderr)
        return []
    check_settings(checkpoint, settings)
    trained, fresh = trained.to(settings["device"]), _untrained(checkpoint).to(settings["device"])
    seconds = checkpoint["callbacks"].get("Timer", {}).get("time_elapsed", {}).get("train", 0)
    count = sum(parameter.numel() for parameter in trained.parameters())

    def measure(waveform: Tensor) -> Tensor:
        return trained.spec(waveform)[:, : trained.channels]

    methods = [Candidate(trained.label, measure, trained, count, seconds)]
    return [*methods, Candidate(f"{fresh.label}, untrained", measure, fresh, count)] if untrained else methods
