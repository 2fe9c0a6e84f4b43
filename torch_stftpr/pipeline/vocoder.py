"""``MelVocoder``: the inversion of a mel by the solver with the network, for the settings that it serves."""

from typing import Any

from ..core import checks
from ..core.docstrings import arguments_as_in
from ..core.warning import warn
from ..solvers.mel import MelSolver
from ..solvers.settings import mel_settings
from ..solvers.vocoder.high_band import HighBand, has_room
from ..solvers.vocoder.noise_restoration import NoiseRestoration
from ..solvers.vocoder.post_filter import PostFilter
from ..solvers.vocoder.solver import NetworkSolver
from ..solvers.vocoder.tuned import is_seldom_trained, outside_training
from .mel import MelSpectrogramInversion

VOCODER_OPTIONS = ("full_band", "predicted")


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
        n_iter: the number of iterations after the network; by default 3, or 4 for a window under 35 ms.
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

    fixed = (*MelSpectrogramInversion.fixed, "hold_phase", *VOCODER_OPTIONS)
    full_band = False
    predicted = False

    def __init__(
        self,
        mel: Any,
        *,
        n_iter: int | None = None,
        scale: str = "linear",
        stereo: bool = False,
        full_band: bool = False,
        predicted: bool = False,
    ) -> None:
        settings = mel_settings(mel)
        reason = outside_training(settings)
        if reason:
            warn(f"MelVocoder does what MelSpectrogramInversion does here, since {reason}.")
        elif is_seldom_trained(settings):
            warn(
                "MelVocoder saw few windows that are padded to so long a frame. Use it for a predicted mel; a clean "
                "one may sound better by MelSpectrogramInversion."
            )
        solver = MelSolver(settings) if reason else NetworkSolver(settings)
        self._hold(settings, solver, scale, hold_phase=True, stereo=stereo)
        self.n_iter = solver.n_iter if n_iter is None else n_iter
        self.full_band = checks.switch("full_band", full_band)
        self.predicted = checks.switch("predicted", predicted)
        noise = NoiseRestoration(solver.grid, solver.bands) if predicted else None
        high_band = HighBand(settings) if full_band and has_room(settings) else None
        self.post_filter = PostFilter(noise, high_band) if noise or high_band else None
        options = {"scale": scale, "stereo": stereo, "full_band": full_band, "predicted": predicted}
        self.pickle_as(mel=settings.arguments(), n_iter=n_iter, **options)

    @classmethod
    @arguments_as_in(MelSpectrogramInversion.from_filterbank)
    def from_filterbank(
        cls,
        filterbank: Any,
        sample_rate: int,
        n_fft: int,
        hop_length: int,
        *,
        power: float,
        n_iter: int | None = None,
        scale: str = "linear",
        stereo: bool = False,
        full_band: bool = False,
        predicted: bool = False,
        **stft: Any,
    ) -> "MelVocoder":
        """Returns the vocoder for ``filterbank`` times a spectrogram.

        Args:
            n_iter: the number of iterations after the network.
            full_band: whether to fill the band above the filters.
            predicted: whether to give back the noise that a model has smoothed away.
            **stft: ``win_length``, ``window_fn``, ``wkwargs``, ``center``, ``pad_mode`` and ``normalized``, as in
                ``MelSpectrogramInversion.from_filterbank``.
        """
        mel = dict(n_fft=n_fft, hop_length=hop_length, power=power, filterbank=filterbank, sample_rate=sample_rate)
        return cls(mel | stft, n_iter=n_iter, scale=scale, stereo=stereo, full_band=full_band, predicted=predicted)

    def extra_repr(self) -> str:
        return self._settings("sample_rate n_mels n_fft n_iter win_length hop_length power full_band predicted")
