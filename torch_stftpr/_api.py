"""The names that the package exports."""

from .core.warning import CoverageWarning
from .export import export_onnx
from .frontends.inverse import inverse_of
from .losses import MagnitudeDistanceLoss, SpectralConvergenceLoss, WaveformLoss
from .metrics import align_phase, magnitude_distance, relative_error, spectral_convergence
from .multiwindow.auto import InverseSTFTMagnitude
from .multiwindow.paper.algorithms import LeastSquaresInversion, PartitionedInversion, SummedInversion
from .multiwindow.polarized.stream import StreamingInversion
from .pipeline.mel import MelSpectrogramInversion
from .pipeline.sources import SourceInversion
from .pipeline.spectrogram import SpectrogramInversion
from .pipeline.stream import StreamingSpectrogramInversion
from .pipeline.vocoder import MelVocoder
from .stft.measurement import STFTMagnitude
from .stft.stream import StreamingSTFTMagnitude
from .stft.windows import CustomWindows, FractionalGaussWindows, HermiteWindows, PolarizedWindows, Windows
from .stretch import PitchShift, Stretch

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
    "SourceInversion",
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
