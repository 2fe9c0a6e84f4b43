"""The check of a recipe's arguments, whose errors name the recipe."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec

from .. import _checks
from .chain import InverseChain

Arguments = ParamSpec("Arguments")

# The options that a recipe passes on to the inversion of a mel, and of a spectrogram.
MEL_OPTIONS = "n_iter hold_phase stereo full_band predicted"
SPECTROGRAM_OPTIONS = "n_iter hold_phase stereo momentum length rand_init synchronisation wkwargs pad_mode normalized"


def recipe(
    options: str, idle: str = ""
) -> Callable[[Callable[Arguments, InverseChain]], Callable[Arguments, InverseChain]]:
    """Makes a recipe take those ``options``, drop the ``idle`` arguments of its tool, and refuse any other."""

    def decorate(build: Callable[Arguments, InverseChain]) -> Callable[Arguments, InverseChain]:
        own = inspect.signature(build).parameters

        @wraps(build)
        def checked(*positional: Arguments.args, **named: Arguments.kwargs) -> InverseChain:
            for name, value in list(named.items()):
                if name in own and isinstance(own[name].default, bool):
                    _checks.switch(f"{name} of {build.__name__}", value)
                elif name in idle.split():
                    del named[name]
                elif name not in own and name not in options.split():
                    raise TypeError(
                        f"{build.__name__} takes the arguments of its tool, and {options.replace(' ', ', ')}; "
                        f"but got {name!r}. Check its spelling, or give inverse_of the function that made the features."
                    )
            return build(*positional, **named)

        return checked

    return decorate
