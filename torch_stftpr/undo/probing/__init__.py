"""The chain that undoes any feature extractor, found by playing it made sounds.

The extractor is taken to frame the sound, window it, filter a power of its spectrum, and put each band on some scale.
``findings.find`` measures those parts one after the other, and checks the whole on a new sound. ``assembly`` builds the
steps that undo it.
"""

from .assembly import probed_inverse

__all__ = ["probed_inverse"]
