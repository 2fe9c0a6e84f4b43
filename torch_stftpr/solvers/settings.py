"""How a spectrogram or a mel spectrogram was made."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..core import checks
from ..stft.framing import PAD_MODES, Framing
from ..stft.windows.ordinary import fixed_window, hann_width, ordinary_window, unpadded

STFT_NAMES = ("n_fft", "hop_length", "win_length", "power", "center", "pad_mode", "normalized", "pad")


class Settings:
    """The arguments of torchaudio's ``Spectrogram``, checked. A mel has a ``filterbank`` and a ``sample_rate`` too."""

    def __init__(
        self,
        n_fft: int,
        hop_length: int | None,
        *,
        power: float,
        win_length: int | None = None,
        window_fn: Callable[..., Tensor] = torch.hann_window,
        wkwargs: dict[str, Any] | None = None,
        center: bool = True,
        pad_mode: str = "reflect",
        normalized: bool | str = False,
        pad: int = 0,
        filterbank: Any = None,
        sample_rate: float | None = None,
    ) -> None:
        self.n_fft = checks.spectrogram_size("n_fft", n_fft)
        self.win_length = self.n_fft if win_length is None else checks.integer("win_length", win_length)
        self.hop_length = checks.integer("hop_length", self.win_length // 2 if hop_length is None else hop_length)
        self.window = ordinary_window(self.n_fft, self.hop_length, self.win_length, window_fn, wkwargs)
        self.width = hann_width(self.window)
        self.power = checks.positive("power", power)
        self.center = checks.switch("center", center)
        self.pad_mode = checks.one_of("pad_mode", pad_mode, PAD_MODES[:4])
        self.pad = checks.count("pad", pad)
        self.framing = Framing(self.n_fft, self.hop_length, pad_mode if center else "none", self.pad)
        self.normalized = normalized
        self.norm = _norm(self.window, normalized)
        self.filterbank = None if filterbank is None else _checked_filterbank(filterbank, self.n_fft)
        self.sample_rate = sample_rate

    @property
    def n_rows(self) -> int:
        """The bins of the spectrogram, or the bands of the mel."""
        return self.n_fft // 2 + 1 if self.filterbank is None else self.filterbank.shape[1]

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that give these settings again, in a form that can be pickled."""
        stft = {name: getattr(self, name) for name in STFT_NAMES}
        stft |= {"window_fn": fixed_window(unpadded(self.window, self.win_length))}
        return (
            stft if self.filterbank is None else stft | {"filterbank": self.filterbank, "sample_rate": self.sample_rate}
        )

    def mel(self) -> tuple[Tensor, float]:
        """The filterbank ``(freq, mel)`` and the sample rate, which a mel must have."""
        if self.filterbank is None:
            raise ValueError("a mel must have a filterbank, but it is None. Pass the filters that made the mel.")
        return self.filterbank, checks.positive("sample_rate", self.sample_rate)


def _checked_filterbank(filterbank: Any, n_fft: int) -> Tensor:
    """A tensor or an array, ``(freq, mel)`` or ``(mel, freq)``, as the first in double precision on the CPU."""
    values = torch.as_tensor(filterbank, device="cpu").detach()
    n_bins = n_fft // 2 + 1
    if values.ndim != 2 or n_bins not in values.shape or values.is_complex():
        raise ValueError(
            f"filterbank must be real and (freq, mel) or (mel, freq), with {n_bins} bins for n_fft={n_fft}, but is "
            f"{values.dtype} {tuple(values.shape)}. Pass the n_fft that it was made for."
        )
    if not (values.isfinite().all() and values.any() and values.min() >= -1e-6 * values.max()):
        raise ValueError(
            f"filterbank must be finite, not negative and not all zero, but ranges over {float(values.min()):.3g}…"
            f"{float(values.max()):.3g}. Pass the weights by which the spectrogram was multiplied."
        )
    return (values if len(values) == n_bins else values.T).double().clamp_min(0)


def _norm(window: Tensor, normalized: bool | str) -> float:
    """The number that the STFT was divided by, for torchaudio's argument ``normalized``."""
    own = float(window.norm())
    norms = {False: 1.0, True: own, "window": own, "frame_length": len(window) ** 0.5}
    if normalized not in norms:
        raise ValueError(f"normalized must be one of {list(norms)}, but is {normalized!r}. Pass the measurement's.")
    return norms[normalized]


def torchaudio_settings(spectrogram: Any, filterbank: Tensor | None = None, sample_rate: int | None = None) -> Settings:
    """The settings of a torchaudio ``Spectrogram``, and of any ``filterbank`` that follows it."""
    stft = {name: getattr(spectrogram, name) for name in STFT_NAMES}
    return Settings(**stft, window_fn=lambda _: spectrogram.window, filterbank=filterbank, sample_rate=sample_rate)


def mel_settings(mel: Any) -> Settings:
    """The settings of a torchaudio ``MelSpectrogram``, or those that a dict of ``Settings.arguments`` gives."""
    if isinstance(mel, dict):
        return Settings(**mel)
    if not (hasattr(mel, "spectrogram") and hasattr(mel, "mel_scale")):
        raise TypeError(
            f"mel must be a torchaudio MelSpectrogram, but is a {type(mel).__name__}. For a filterbank use "
            "from_filterbank, for a Spectrogram use SpectrogramInversion, and for a chain of transforms inverse_of."
        )
    return torchaudio_settings(mel.spectrogram, mel.mel_scale.fb, mel.sample_rate)
