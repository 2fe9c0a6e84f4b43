"""Measurement and inversion chunk by chunk, with constant memory."""

from .inversion import StreamingInversion
from .measurement import StreamingSTFTMagnitude
from .spectrogram import StreamingSpectrogramInversion

__all__ = ["StreamingInversion", "StreamingSTFTMagnitude", "StreamingSpectrogramInversion"]
