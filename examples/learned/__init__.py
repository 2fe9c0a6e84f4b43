"""Small learned models to compare with, and their data."""

from .base import Reconstructor
from .data import AudioData
from .degli import DeepGriffinLim
from .denoiser import Denoiser
from .two_stage import TwoStage

__all__ = ["AudioData", "DeepGriffinLim", "Denoiser", "Reconstructor", "TwoStage"]
