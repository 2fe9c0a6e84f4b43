"""The names that the package exports."""

from ._checks import CoverageWarning
from .inversion.auto import InverseSTFTMagnitude
from .inversion.paper import LeastSquaresInversion, PartitionedInversion, SummedInversion
from .inversion.spectrogram import MelSpectrogramInversion, SpectrogramInversion
from .inversion.streaming import StreamingInversion, StreamingSTFTMagnitude
from .losses import MagnitudeDistanceLoss, SpectralConvergenceLoss, WaveformLoss
from .measurement import STFTMagnitude
from .metrics import align_phase, magnitude_distance, relative_error, spectral_convergence
from .windows import CustomWindows, FractionalGaussWindows, HermiteWindows, PolarizedWindows, Windows

__all__ = [
    "CoverageWarning",
    "CustomWindows",
    "FractionalGaussWindows",
    "HermiteWindows",
    "InverseSTFTMagnitude",
    "LeastSquaresInversion",
    "MagnitudeDistanceLoss",
    "MelSpectrogramInversion",
    "PartitionedInversion",
    "PolarizedWindows",
    "STFTMagnitude",
    "SpectralConvergenceLoss",
    "SpectrogramInversion",
    "StreamingInversion",
    "StreamingSTFTMagnitude",
    "SummedInversion",
    "WaveformLoss",
    "Windows",
    "align_phase",
    "magnitude_distance",
    "relative_error",
    "spectral_convergence",
]
