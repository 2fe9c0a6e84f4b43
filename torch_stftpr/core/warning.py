"""Warnings that point at the user's code."""

import sys
import warnings

# A call passes through these between the user's line and ours.
_LIBRARIES = ("torch_stftpr", "torch", "contextlib", "os")


class CoverageWarning(UserWarning):
    """The windows leave part of the signal undetermined, so the inversion will be inaccurate."""


class ScaleWarning(UserWarning):
    """The values do not seem to be on the scale that was named."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into the package. Python shows a warning once for each line that it names."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
