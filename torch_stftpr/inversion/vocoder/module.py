"""``MelVocoder``: a mel's inversion that holds the solver with the network, wherever that serves."""

import warnings
from typing import Any

from ... import _checks
from ..spectrogram.mel import MelSpectrogramInversion
from ..spectrogram.mel_solver import MelSolver
from ..spectrogram.settings import Settings, mel_settings
from .finish import Finish
from .high_band import HighBand, has_room
from .network_solver import NetworkSolver
from .roughness import Roughness
from .tuned import is_seldom_trained, outside_training


class MelVocoder(MelSpectrogramInversion):
    """Takes a mel ``(..., mel, frame)``, and returns a sound ``(..., time)``, by a small network in the package.

    One network serves every filterbank. On a true mel of speech it mostly sounds better than
    ``MelSpectrogramInversion``, but stays less close to the given mel. On a mel that a model predicted it turns
    fricatives into tones, unless ``predicted`` is set. It is called as that module is. For settings that the network
    was not trained for, it warns, and finds the sound as that module does.

    The weights are frozen, and are neither parameters nor state. Gradients are those of ``hold_phase=True``.

    Args:
        mel: a ``torchaudio.transforms.MelSpectrogram``. For a mel that was made in another way, use
            ``from_filterbank``.
        scale: ``"linear"``, or the ``"log"``, ``"log10"`` or ``"db"`` of the mel.
        stereo: the axis before ``mel`` holds audio channels, which come back in phase with each other.
        full_band: fill the band above the filters, which is otherwise silent. Leave it off for sound that has none.
        predicted: give back the noise that a model has smoothed away, as far as the mel is smoother than a true one.

    Examples:
        >>> import torchaudio
        >>> mel = torchaudio.transforms.MelSpectrogram(16000, n_fft=1024, hop_length=256, n_mels=80)
        >>> MelVocoder(mel)(mel(torch.randn(2, 4000)), length=4000).shape
        torch.Size([2, 4000])
    """

    fixed = (*MelSpectrogramInversion.fixed, "n_iter", "hold_phase", "full_band", "predicted")
    full_band = False
    predicted = False

    def __init__(
        self, mel: Any, *, scale: str = "linear", stereo: bool = False, full_band: bool = False, predicted: bool = False
    ) -> None:
        settings = mel_settings(mel)
        reason = outside_training(settings)
        if reason:
            warnings.warn(f"MelVocoder does what MelSpectrogramInversion does here, since {reason}.", stacklevel=2)
        elif is_seldom_trained(settings):
            warnings.warn(
                "MelVocoder saw few windows that are padded to so long a frame. Use it for a predicted mel; a clean "
                "one may sound better by MelSpectrogramInversion.",
                stacklevel=2,
            )
        solver = MelSolver(settings) if reason else NetworkSolver(settings)
        self._hold(settings, solver, scale, hold_phase=True, stereo=stereo)
        self.full_band = _checks.switch("full_band", full_band)
        self.predicted = _checks.switch("predicted", predicted)
        roughness = Roughness(solver.grid, solver.bands) if predicted else None
        high_band = HighBand(settings) if full_band and has_room(settings) else None
        self.finish = Finish(roughness, high_band) if roughness or high_band else None

    @property
    def fallback(self) -> MelSolver | None:
        """The solver, if it is the one without the network."""
        return self.solver if isinstance(self.solver, MelSolver) else None

    @classmethod
    def from_filterbank(
        cls,
        filterbank: Any,
        sample_rate: int,
        n_fft: int,
        hop_length: int,
        *,
        power: float,
        scale: str = "linear",
        stereo: bool = False,
        full_band: bool = False,
        predicted: bool = False,
        **stft: Any,
    ) -> "MelVocoder":
        """Returns the vocoder for ``filterbank`` times a spectrogram.

        Args:
            filterbank: a tensor or an array, ``(freq, mel)`` or ``(mel, freq)``.
            sample_rate: the sample rate, in Hz.
            n_fft: the samples in a frame.
            hop_length: the samples between frames.
            power: the exponent of the spectrogram that the filters were applied to.
            scale: ``"linear"``, or the ``"log"``, ``"log10"`` or ``"db"`` of the mel.
            stereo: whether the axis before ``mel`` holds audio channels, which are to stay in phase.
            full_band: whether to fill the band above the filters.
            predicted: whether to give back the noise that a model has smoothed away.
            **stft: ``win_length``, ``window_fn``, ``wkwargs``, ``center``, ``pad_mode`` and ``normalized``, as in
                ``MelSpectrogramInversion.from_filterbank``.
        """
        settings = Settings(n_fft, hop_length, power=power, filterbank=filterbank, sample_rate=sample_rate, **stft)
        return cls(settings, scale=scale, stereo=stereo, full_band=full_band, predicted=predicted)

    def extra_repr(self) -> str:
        return self._settings("sample_rate n_mels n_fft win_length hop_length power full_band predicted")


def refuse_vocoder(vocoder: bool, options: dict[str, Any], reason: str) -> None:
    """Raise if the ``vocoder`` or one of its ``options`` is asked for, since by that ``reason`` there is no mel."""
    if vocoder:
        raise ValueError(f"the vocoder inverts a mel, but {reason}. Drop vocoder=True.")
    _drop_its_options(options)


def _drop_its_options(options: dict[str, Any]) -> None:
    for name in ("full_band", "predicted"):
        if _checks.switch(name, options.pop(name, False)):
            raise ValueError(f"{name} is an option of the vocoder, which is off. Pass vocoder=True, or drop {name}.")


def mel_inversion(settings: Settings, vocoder: bool, **options: Any) -> MelSpectrogramInversion:
    """The inversion of a mel with these ``settings``, with or without the network."""
    if not vocoder:
        _drop_its_options(options)
        return MelSpectrogramInversion(settings, **options)
    if not options.pop("hold_phase", True) or "n_iter" in options:
        raise ValueError("the vocoder has its own steps and holds the phases. Drop n_iter and hold_phase, or vocoder.")
    return MelVocoder(settings, **options)
