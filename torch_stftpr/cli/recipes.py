"""``--recipe``: from the command's options to the arguments of a recipe."""

import inspect
from argparse import Namespace
from typing import Any

from .. import recipes
from .messages import flag

# The command's own options, and the names that the tools have for them.
_SYNONYMS = {
    "sample_rate": ("sample_frequency", "sampling_rate", "sr", "fs"),
    "n_fft": ("nfft",),
    "hop_length": ("hop_size",),
    "win_length": ("win_size", "nperseg"),
    "power": ("magnitude_power",),
    "n_mels": ("num_mel_bins", "num_mels", "num_frequencies", "y_res"),
    "f_min": ("fmin", "low_freq", "min_frequency"),
    "f_max": ("fmax", "high_freq", "max_frequency"),
    "no_center": ("center",),
    "preemphasis": ("preemphasis_coefficient",),
}


def arguments_of(recipe: str) -> dict[str, Any]:
    """The arguments of a ``recipe`` that describe the features, with their defaults."""
    parameters = inspect.signature(getattr(recipes, recipe)).parameters
    return {name: parameter.default for name, parameter in parameters.items() if name not in ("vocoder", "options")}


def recipe_name(recipe: str, option: str) -> str | None:
    """The argument of the ``recipe`` that an ``option`` sets, if any."""
    return next((name for name in (option, *_SYNONYMS.get(option, ())) if name in arguments_of(recipe)), None)


def recipe_settings(arguments: Namespace) -> dict[str, Any]:
    """The arguments of the recipe that were typed."""
    names = {option: recipe_name(arguments.recipe, option) for option in arguments.typed}
    if arguments.recipe == "tacotron" and "power" in names and arguments.power not in (1, 2):
        raise ValueError(
            f"with --recipe tacotron --power must be 1 or 2, but is {arguments.power:g}. The power in its hparams is "
            "for Griffin-Lim, and says nothing of the features: drop it. For their exponent use --magnitude-power."
        )
    values = vars(arguments) | {"no_center": False}  # That is what it sets center to.
    return {name: values[option] for option, name in names.items() if name}


def sample_rate(recipe: str, settings: dict[str, Any]) -> int:
    """The sample rate of a ``recipe`` with these ``settings``."""
    name = str(recipe_name(recipe, "sample_rate"))
    rate = (arguments_of(recipe) | settings)[name]
    if rate == 1:  # SciPy's default, with which its density is not in Hz.
        raise ValueError(
            f"an audio file needs a sample rate, but the recipe's is 1. Add {flag(name)} or --sample-rate."
        )
    return round(rate)
