"""Measurement and inversion chunk by chunk, with constant memory."""

from .inversion import StreamingInversion
from .measurement import StreamingSTFTMagnitude

__all__ = ["StreamingInversion", "StreamingSTFTMagnitude"]
