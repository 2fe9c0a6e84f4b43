"""The training of the network of a stream with no look-ahead, on synthetic signals alone."""

from .data import LiveData
from .model import LiveNetwork

__all__ = ["LiveData", "LiveNetwork"]
