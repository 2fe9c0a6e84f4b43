"""The ``stftpr`` command. torch is imported only once the arguments are known to need it."""

from .dispatch import main

__all__ = ["main"]
