"""A mel to sound with a small trained network. ``examples/train_vocoder.py`` trains it."""

from .module import MelVocoder, mel_inversion, refuse_vocoder

__all__ = ["MelVocoder", "mel_inversion", "refuse_vocoder"]
