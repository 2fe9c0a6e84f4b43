"""How a spectrogram or a mel spectrogram was made."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ... import _checks
from ...framing import PAD_MODES, Framing
from ...windows.ordinary import hann_width, ordinary_window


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
        self.n_fft = _checks.spectrogram_size("n_fft", n_fft)
        self.win_length = self.n_fft if win_length is None else _checks.integer("win_length", win_length)
        self.hop_length = _checks.integer("hop_length", self.win_length // 2 if hop_length is None else hop_length)
        self.window = ordinary_window(self.n_fft, self.hop_length, self.win_length, window_fn, wkwargs)
        self.width = hann_width(self.window)
        self.power = _checks.positive("power", power)
        self.center = _checks.switch("center", center)
        self.pad_mode = _checks.one_of("pad_mode", pad_mode, PAD_MODES[:4])
        self.framing = Framing(self.n_fft, self.hop_length, pad_mode if center else "none", _checks.count("pad", pad))
        self.normalized = normalized
        self.norm = _norm(self.window, normalized)
        self.filterbank = None if filterbank is None else _checked_filterbank(filterbank, self.n_fft)
        self.sample_rate = sample_rate

    def mel(self) -> tuple[Tensor, float]:
        """The filterbank ``(freq, mel)`` and the sample rate, which a mel must have."""
        if self.filterbank is None:
            raise ValueError("a mel must have a filterbank, but it is None. Pass the filters that made the mel.")
        return self.filterbank, _checks.positive("sample_rate", self.sample_rate)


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
    """What the STFT was divided by."""
    own = float(window.norm())
    norms = {False: 1.0, True: own, "window": own, "frame_length": len(window) ** 0.5}
    if normalized not in norms:
        raise ValueError(f"normalized must be one of {list(norms)}, but is {normalized!r}. Pass the measurement's.")
    return norms[normalized]


def arguments_of(spectrogram: Any) -> dict[str, Any]:
    """The arguments of a torchaudio ``Spectrogram`` that ``Settings`` takes, apart from ``pad``."""
    names = ("n_fft", "hop_length", "win_length", "power", "center", "pad_mode", "normalized")
    return {name: getattr(spectrogram, name) for name in names} | {"window_fn": lambda _: spectrogram.window}


def mel_settings(mel: Any) -> Settings:
    """The settings of a torchaudio ``MelSpectrogram``, unless ``mel`` is such settings already."""
    if isinstance(mel, Settings):
        return mel
    if not (hasattr(mel, "spectrogram") and hasattr(mel, "mel_scale")):
        raise TypeError(
            f"mel must be a torchaudio MelSpectrogram, but is a {type(mel).__name__}. For a filterbank use "
            "from_filterbank, for a Spectrogram use SpectrogramInversion, and for a chain of transforms inverse_of."
        )
    stft = mel.spectrogram
    return Settings(**arguments_of(stft), pad=stft.pad, filterbank=mel.mel_scale.fb, sample_rate=mel.sample_rate)
