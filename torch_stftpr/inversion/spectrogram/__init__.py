"""Approximate inversions of the magnitudes of one window."""

from .linear import SpectrogramInversion

__all__ = ["SpectrogramInversion"]
