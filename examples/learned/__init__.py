"""Small learned models to compare with, and their data."""

from .base import Reconstructor
from .budget import Budget
from .data import AudioData
from .degli import DeepGriffinLim
from .denoiser import Denoiser
from .enhancer import Enhancer
from .two_stage import TwoStage
from .vocoder import Vocoder

__all__ = ["AudioData", "Budget", "DeepGriffinLim", "Denoiser", "Enhancer", "Reconstructor", "TwoStage", "Vocoder"]
