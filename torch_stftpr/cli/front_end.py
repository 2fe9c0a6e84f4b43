"""From the options of ``stftpr invert`` to the inversion of plain spectrograms."""

import zlib
from argparse import Namespace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import recipes
from ..files.spectrograms import stored_array
from ..inversion.spectrogram import SpectrogramInversion
from ..inversion.spectrogram.call import OneWindowInversion
from ..inversion.spectrogram.settings import Settings
from ..inversion.vocoder import mel_inversion
from ..undo.chain import InverseChain
from ..undo.emphasis import Deemphasis
from ..undo.filterbanks import mel_filters
from .extractor import extractor_chain
from .messages import flag, report
from .options import VOCODER_OPTIONS, vocoder_options
from .recipes import recipe_name, recipe_settings, sample_rate

_NEEDED = ("sample_rate", "n_fft", "hop_length", "power")
_STFT_OPTIONS = ("win_length", "pad_mode", "normalized", "scale", "window", "no_center")
_MEL_OPTIONS = ("n_mels", "mel_scale", "mel_norm", "f_min", "f_max")
_BY_HAND = (*_NEEDED, *_STFT_OPTIONS, *_MEL_OPTIONS, "filterbank")


class FrontEnd(NamedTuple):
    """What the options say of the tool that made the spectrograms."""

    chain: InverseChain
    sample_rate: int
    settings: dict[str, Any]  # all that the result depends on
    unused: list[str]  # the options that were typed, but do not apply


def has_settings(arguments: Namespace) -> bool:
    """Whether the options describe a spectrogram at all."""
    return any(name in arguments.typed for name in (*_NEEDED, *_MEL_OPTIONS, "filterbank", "recipe", "extractor"))


def spectrogram_options(arguments: Namespace) -> list[str]:
    """The options that were typed, and that apply only to plain spectrograms."""
    own = (*_BY_HAND, "preemphasis", "layout", "recipe", "extractor", "like", "vocoder", *VOCODER_OPTIONS)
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
            f"a .npy file does not hold its settings. Add {', '.join(missing)}, a --recipe or an --extractor.{hint}"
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


def _by_hand(arguments: Namespace, options: dict[str, Any]) -> FrontEnd:
    filterbank = _filterbank(arguments)
    names = ("n_fft", "hop_length", "power", "win_length", "pad_mode", "normalized")
    stft = {name: getattr(arguments, name) for name in names}
    stft |= {"window_fn": getattr(torch, f"{arguments.window}_window"), "center": not arguments.no_center}
    invert: OneWindowInversion
    if filterbank is None:
        invert = SpectrogramInversion(**stft, scale=arguments.scale, **options)
    else:
        settings = Settings(**stft, filterbank=filterbank, sample_rate=arguments.sample_rate)
        invert = mel_inversion(settings, arguments.vocoder, scale=arguments.scale, **options)
    described = {name: getattr(arguments, name) for name in _BY_HAND}
    if arguments.filterbank and filterbank is not None:
        described["filterbank"] = f"with the checksum {zlib.crc32(filterbank.numpy().tobytes()):08x}"
    chain = InverseChain([], invert, [], getattr(invert, "n_mels", invert.n_fft // 2 + 1))
    return FrontEnd(chain, arguments.sample_rate, described, [])


def _by_recipe(arguments: Namespace, options: dict[str, Any]) -> FrontEnd:
    recipe = arguments.recipe
    settings = recipe_settings(arguments)
    try:
        rate = sample_rate(recipe, settings)
        chain = getattr(recipes, recipe)(**settings, **options, **({"vocoder": True} if arguments.vocoder else {}))
    except TypeError as error:
        raise ValueError(f"a setting of --recipe {recipe} is of the wrong kind ({error}). See its --help.") from error
    unused = [name for name in arguments.typed if name in _BY_HAND and not recipe_name(recipe, name)]
    return FrontEnd(chain, rate, {"recipe": recipe} | settings, unused)


def _by_extractor(arguments: Namespace, options: dict[str, Any]) -> FrontEnd:
    chain = extractor_chain(arguments, options)
    if chain.found:
        report(f"{arguments.extractor}: {chain.found}.")
    like = arguments.like and arguments.like.name
    settings = {"extractor": arguments.extractor, "sample_rate": arguments.sample_rate, "like": like}
    unused = [name for name in arguments.typed if name in (*_BY_HAND, "preemphasis") and name != "sample_rate"]
    return FrontEnd(chain, arguments.sample_rate, settings, unused)


def front_end(arguments: Namespace) -> FrontEnd:
    """The inversion that the options describe."""
    by_hand = arguments.filterbank or any(name in arguments.typed for name in _MEL_OPTIONS)
    is_mel = arguments.recipe != "scipy_spectrogram" if arguments.recipe else by_hand
    if arguments.vocoder and not (is_mel or arguments.extractor):
        raise ValueError("--vocoder inverts a mel, but the options describe none. Add its settings, or drop --vocoder.")
    if arguments.like and not arguments.extractor:
        raise ValueError("--like gives the level for an --extractor, but there is none. Add one, or drop --like.")
    options: dict[str, Any] = {"stereo": True, **vocoder_options(arguments)}
    if "n_iter" in arguments.typed and not arguments.vocoder:
        options["n_iter"] = arguments.n_iter
    front = (_by_extractor if arguments.extractor else _by_recipe if arguments.recipe else _by_hand)(arguments, options)
    if "n_iter" in arguments.typed and arguments.vocoder:
        front.unused.append("n_iter")
    is_undone = arguments.extractor or (arguments.recipe and recipe_name(arguments.recipe, "preemphasis"))
    if arguments.preemphasis and not is_undone:
        front.chain.after.append(Deemphasis(arguments.preemphasis))
    front.settings.update({name: getattr(arguments, name) for name in ("preemphasis", "layout", "vocoder")})
    front.settings.update(vocoder_options(arguments))
    if not arguments.vocoder:
        front.settings["n_iter"] = front.chain.invert.n_iter
    return front
