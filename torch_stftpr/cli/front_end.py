"""From the options of ``stftpr invert`` to the inversion of plain spectrograms."""

import math
import zlib
from argparse import Namespace
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import recipes
from ..files.spectrograms import stored_array
from ..frontends.description import FrontEnd, build_inverse
from ..frontends.filterbanks import mel_filters
from ..pipeline.feature_stages import from_levels
from ..pipeline.inverse_chain import InverseChain, Layout
from ..pipeline.vocoder import VOCODER_OPTIONS
from ..pipeline.waveform_stages import Deemphasis
from ..solvers.settings import Settings
from .extractor import extractor_front_end
from .messages import flag, report
from .options import vocoder_options
from .parser import PICTURE_RECIPES
from .recipes import recipe_name, recipe_settings, sample_rate

_NEEDED = ("sample_rate", "n_fft", "hop_length", "power")
_STFT_OPTIONS = ("win_length", "pad_mode", "normalized", "scale", "window", "no_center")
_MEL_OPTIONS = ("n_mels", "mel_scale", "mel_norm", "f_min", "f_max")
_OF_PICTURES = ("db_range", "colormap")
_BY_HAND = (*_NEEDED, *_STFT_OPTIONS, *_MEL_OPTIONS, "filterbank")


class Described(NamedTuple):
    """The front end that the command's options describe, with what the command needs to know besides."""

    front_end: FrontEnd
    sample_rate: int
    settings: dict[str, Any]  # all that the result depends on
    unused: list[str]  # the options that were typed, but do not apply


def has_settings(arguments: Namespace) -> bool:
    """Whether the options describe a spectrogram at all."""
    return any(name in arguments.typed for name in (*_NEEDED, *_MEL_OPTIONS, "filterbank", "recipe", "extractor"))


def takes_pictures(arguments: Namespace) -> bool:
    """Whether the options say what the levels of a picture mean."""
    return arguments.recipe in PICTURE_RECIPES or arguments.db_range is not None


def spectrogram_options(arguments: Namespace) -> list[str]:
    """The options that were typed, and that apply only to plain spectrograms."""
    own = (
        *_BY_HAND,
        "preemphasis",
        "layout",
        "recipe",
        "extractor",
        "like",
        *_OF_PICTURES,
        "vocoder",
        *VOCODER_OPTIONS,
    )
    return [
        name for name in arguments.typed if name in own or (arguments.recipe and recipe_name(arguments.recipe, name))
    ]


def _filterbank(arguments: Namespace) -> Tensor | None:
    """The filters that the options describe. Raises if a setting is missing, since a wrong guess would not show."""
    is_mel = any(name in arguments.typed for name in _MEL_OPTIONS)
    if is_mel and arguments.filterbank:
        raise ValueError(
            "--filterbank describes the mel bands whole, but other options for them were given. Drop those."
        )
    needed = (*_NEEDED, "n_mels", "mel_scale") if is_mel else _NEEDED
    if missing := [flag(name) for name in needed if name not in arguments.typed]:
        hint = "" if is_mel or arguments.filterbank else " For a mel, add --n-mels and --mel-scale, or --filterbank."
        raise ValueError(
            f"a plain array does not hold its settings. Add {', '.join(missing)}, a --recipe or an --extractor.{hint}"
        )
    if arguments.filterbank:
        return torch.tensor(stored_array(arguments.filterbank).astype(float))
    if not is_mel:
        return None
    rate = arguments.sample_rate
    low = arguments.f_min or 0
    high = arguments.f_max or rate // 2
    if not 0 <= low < high:
        raise ValueError(f"--f-min must lie between 0 and --f-max, but they are {low:g} and {high:g}. Check both.")
    norm = "slaney" if (arguments.mel_norm or arguments.mel_scale) == "slaney" else None
    return mel_filters(rate, arguments.n_fft, arguments.n_mels, low, high, arguments.mel_scale == "htk", norm)


def _by_hand(arguments: Namespace) -> Described:
    filterbank = _filterbank(arguments)
    names = ("n_fft", "hop_length", "power", "win_length", "pad_mode", "normalized")
    stft = {name: getattr(arguments, name) for name in names}
    stft |= {"window_fn": getattr(torch, f"{arguments.window}_window"), "center": not arguments.no_center}
    settings = Settings(**stft, filterbank=filterbank, sample_rate=arguments.sample_rate)
    described = {name: getattr(arguments, name) for name in _BY_HAND}
    if arguments.filterbank and filterbank is not None:
        described["filterbank"] = f"with the checksum {zlib.crc32(filterbank.numpy().tobytes()):08x}"
    return Described(FrontEnd(settings, Layout(settings.n_rows), arguments.scale), arguments.sample_rate, described, [])


def _by_recipe(arguments: Namespace, stored: dict[str, Any]) -> Described:
    recipe = arguments.recipe
    settings = recipe_settings(arguments)
    try:
        rate = sample_rate(recipe, stored | settings)
        front_end = getattr(recipes, recipe).__wrapped__(**stored | settings)
    except TypeError as error:
        raise ValueError(f"a setting of --recipe {recipe} is of the wrong kind ({error}). See its --help.") from error
    unused = [name for name in arguments.typed if name in _BY_HAND and not recipe_name(recipe, name)]
    return Described(front_end, rate, {"recipe": recipe} | settings, unused)


def _by_extractor(arguments: Namespace) -> Described:
    front_end = extractor_front_end(arguments)
    if front_end.found:
        report(f"{arguments.extractor}: {front_end.found}.")
    like = arguments.like and arguments.like.name
    settings = {"extractor": arguments.extractor, "sample_rate": arguments.sample_rate, "like": like}
    unused = [name for name in arguments.typed if name in (*_BY_HAND, "preemphasis") and name != "sample_rate"]
    return Described(front_end, arguments.sample_rate, settings, unused)


def _drawn(front_end: FrontEnd, arguments: Namespace) -> FrontEnd:
    """The ``front_end``, followed by a picture of its decibels."""
    low, high = arguments.db_range
    if not -math.inf < low < high < math.inf:
        raise ValueError(f"--db-range must rise, but is {low:g} {high:g}. If dark is loud, add --colormap gray_r.")
    if front_end.before or front_end.scale not in (None, "linear", "db"):
        raise ValueError(
            "--db-range is for a picture of decibels, but the other options name a scale of their own. Drop "
            "--db-range, or give the settings of the spectrogram in place of a --scale, --recipe or --extractor."
        )
    return replace(front_end, scale="db", before=from_levels(low, high), expected=None)


def inverse_from_options(arguments: Namespace, **stored: Any) -> tuple[InverseChain, Described]:
    """The inverse of the front end that the options describe, and that description.

    Settings of the recipe that a file has ``stored`` count unless they were typed.
    """
    by_hand = arguments.filterbank or any(name in arguments.typed for name in _MEL_OPTIONS)
    is_mel = arguments.recipe != "scipy_spectrogram" if arguments.recipe else by_hand
    if arguments.vocoder and not (is_mel or arguments.extractor):
        raise ValueError("--vocoder inverts a mel, but the options describe none. Add its settings, or drop --vocoder.")
    if arguments.like and not arguments.extractor:
        raise ValueError("--like gives the level for an --extractor, but there is none. Add one, or drop --like.")
    options: dict[str, Any] = {"stereo": True, **vocoder_options(arguments)}
    if "n_iter" in arguments.typed:
        options["n_iter"] = arguments.n_iter
    if arguments.extractor:
        front = _by_extractor(arguments)
    else:
        front = _by_recipe(arguments, stored) if arguments.recipe else _by_hand(arguments)
    is_undone = arguments.extractor or (arguments.recipe and recipe_name(arguments.recipe, "preemphasis"))
    front_end = _drawn(front.front_end, arguments) if arguments.db_range else front.front_end
    if arguments.preemphasis and not is_undone:
        front_end = replace(front_end, after=[*front_end.after, Deemphasis(arguments.preemphasis)])
    chain = build_inverse(front_end, arguments.vocoder, **options)
    front.settings.update(
        {name: getattr(arguments, name) for name in ("preemphasis", "layout", "vocoder", *_OF_PICTURES)}
    )
    front.settings.update(vocoder_options(arguments))
    front.settings["n_iter"] = chain.invert.n_iter
    return chain, front
