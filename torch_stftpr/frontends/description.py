"""The description of a front end, and the one function that builds its inverse."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..core import checks
from ..core.plausibility import Expected
from ..multiwindow.auto import InverseSTFTMagnitude
from ..pipeline.feature_stages import FeatureStage
from ..pipeline.inverse_chain import InverseChain, Layout
from ..pipeline.mel import MelSpectrogramInversion
from ..pipeline.one_window import OneWindowInversion
from ..pipeline.spectrogram import SpectrogramInversion
from ..pipeline.vocoder import VOCODER_OPTIONS, MelVocoder
from ..solvers.settings import Settings
from ..stft.measurement import STFTMagnitude
from ..stft.waveform_stage import WaveformStage

# The options of ``build_inverse`` that a recipe passes on, for a mel and for a spectrogram.
_SHARED = ("n_iter", "hold_phase", "stereo")
_OF_THE_STFT = ("pad_mode", "normalized")
MEL_OPTIONS = (*_SHARED, *VOCODER_OPTIONS)
SPECTROGRAM_OPTIONS = (*_SHARED, *_OF_THE_STFT, "momentum", "length", "rand_init", "synchronisation", "wkwargs")


@dataclass(frozen=True)
class FrontEnd:
    """What turned a waveform into features. The stages are those that undo it, in the order in which they do."""

    stft: Settings | STFTMagnitude  # its STFT, and any filterbank
    layout: Layout
    scale: str | None = "linear"  # of the magnitudes after the stages ``before``; None if the caller may name it
    before: Sequence[FeatureStage] = ()  # from the features to the magnitudes
    after: Sequence[WaveformStage] = ()  # from the waveform that the STFT saw to the original
    expected: Expected | None = None  # the features that it can make
    found: str = ""  # what probing it found, in words
    is_mel: bool = True  # whether its filterbank, if it has one, is of the kind that the vocoder knows


def build_inverse(front_end: FrontEnd, vocoder: bool = False, **options: Any) -> InverseChain:
    """The module that undoes a ``front_end``, with the ``vocoder`` or without. The ``options`` go to its inversion."""
    if front_end.scale is not None and options.pop("scale", "linear") != "linear":
        raise ValueError("the scale of these features is known, and is undone, but scale was given too. Drop scale.")
    if front_end.scale not in (None, "linear"):
        options["scale"] = front_end.scale
    invert = _vocoder(front_end, options) if vocoder else _inversion(front_end.stft, options)
    return InverseChain(
        front_end.before, invert, front_end.after, front_end.layout, front_end.expected, front_end.found
    )


def _vocoder(front_end: FrontEnd, options: dict[str, Any]) -> MelVocoder:
    stft = front_end.stft
    if not (isinstance(stft, Settings) and stft.filterbank is not None and front_end.is_mel):
        raise ValueError("the vocoder inverts a mel, but this front end makes none. Drop vocoder=True.")
    if not options.pop("hold_phase", True):
        raise ValueError("the vocoder always holds the phases, but hold_phase is not True. Drop it, or vocoder.")
    return MelVocoder(stft.arguments(), **options)


def _inversion(stft: Settings | STFTMagnitude, options: dict[str, Any]) -> OneWindowInversion | InverseSTFTMagnitude:
    for name in VOCODER_OPTIONS:
        if checks.switch(name, options.pop(name, False)):
            raise ValueError(f"{name} is an option of the vocoder, which is off. Pass vocoder=True, or drop {name}.")
    if isinstance(stft, STFTMagnitude):
        return InverseSTFTMagnitude(stft, **options)
    if stft.filterbank is not None:
        return MelSpectrogramInversion(stft.arguments(), **options)
    overridden = {name: options.pop(name) for name in _OF_THE_STFT if name in options}
    return SpectrogramInversion(**stft.arguments() | overridden, **options)
