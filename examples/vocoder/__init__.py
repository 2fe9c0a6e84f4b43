"""The training of the network of ``torch_stftpr.MelVocoder``, on synthetic signals alone."""

from .data import MadeData
from .model import VocoderNetwork

__all__ = ["MadeData", "VocoderNetwork"]
