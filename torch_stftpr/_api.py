"""The names that the package exports."""

from ._checks import CoverageWarning
from .export import export_onnx
from .inversion.auto import InverseSTFTMagnitude
from .inversion.paper import LeastSquaresInversion, PartitionedInversion, SummedInversion
from .inversion.spectrogram import MelSpectrogramInversion, SpectrogramInversion
from .inversion.streaming import StreamingInversion, StreamingSpectrogramInversion, StreamingSTFTMagnitude
from .inversion.vocoder import MelVocoder
from .losses import MagnitudeDistanceLoss, SpectralConvergenceLoss, WaveformLoss
from .measurement import STFTMagnitude
from .metrics import align_phase, magnitude_distance, relative_error, spectral_convergence
from .stretch import PitchShift, Stretch
from .undo.inverse import inverse_of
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
    "MelVocoder",
    "PartitionedInversion",
    "PitchShift",
    "PolarizedWindows",
    "STFTMagnitude",
    "SpectralConvergenceLoss",
    "SpectrogramInversion",
    "StreamingInversion",
    "StreamingSTFTMagnitude",
    "StreamingSpectrogramInversion",
    "Stretch",
    "SummedInversion",
    "WaveformLoss",
    "Windows",
    "align_phase",
    "export_onnx",
    "inverse_of",
    "magnitude_distance",
    "relative_error",
    "spectral_convergence",
]
