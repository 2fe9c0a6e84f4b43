"""An approximate inversion of a mel spectrogram, which fits the magnitudes of the bins and their phases together."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ... import _checks
from ..._numerics import modulus, positive_square
from ..._runtime import recomputed
from ...framing import flat_lengths, keep_lengths
from ...phase.edges import Edges
from ...phase.pyramid import synchronise_smoothly
from ...windows.polarized import ordinary_window
from .base import OneWindowInversion, Target
from .filterbank import FLOOR, band_gain, bands, checked_filterbank
from .harmonics import Combs, likely_comb, make_combs
from .steadying import steadied
from .tuned import FRAME_WEIGHT, MEL_KNOTS, Prior, knots_at

# Multiplicative steps towards the mel in the first guess. Later ones would only sharpen its noise.
_FIRST_STEPS = 12
# Amplitudes settle sooner than phases, and cost two matrix products. So they move only once in this many steps, and in
# each of the last few, which decide how close the mel is.
_AIM_EVERY, _LAST_AIMS = 3, 5
# A window shorter than this many seconds does not show the harmonics of a voice.
_HARMONIC_WIDTH = 0.035
# Keeps a root's gradient finite at bins that no filter reaches.
_TINY = 1e-20


class MelSpectrogramInversion(OneWindowInversion):
    """A mel spectrogram ``(..., mel, frame)`` to sound ``(..., time)``, with no training.

    It replaces ``InverseMelScale`` followed by ``GriffinLim``. A mel does not give the waveform back: the result
    sounds like it, and has nearly the given mel. Frequencies that no filter covers come back silent.

    Args:
        mel: a ``torchaudio.transforms.MelSpectrogram``, from which every setting is taken. For a mel that was made in
            another way, use ``from_filterbank``.
        n_iter: steps of the iteration.
        scale: ``"linear"``, or the ``"log"``, ``"log10"`` or ``"db"`` of the mel. Decibels are ``10·log10`` of a mel
            of power 2, and ``20·log10`` of one of power 1.

    Examples:
        >>> import torchaudio
        >>> mel = torchaudio.transforms.MelSpectrogram(16000, n_fft=1024, hop_length=256, n_mels=80)
        >>> MelSpectrogramInversion(mel)(mel(torch.randn(2, 4000)), length=4000).shape
        torch.Size([2, 4000])
    """

    fixed = (*OneWindowInversion.fixed, "sample_rate", "n_mels", "power", "pad")

    def __init__(self, mel: Any, *, n_iter: int = 32, scale: str = "linear") -> None:
        super().__init__()
        if not (hasattr(mel, "spectrogram") and hasattr(mel, "mel_scale")):
            raise TypeError(
                f"mel must be a torchaudio MelSpectrogram, but is a {type(mel).__name__}. For a filterbank use "
                "MelSpectrogramInversion.from_filterbank, and for a Spectrogram use SpectrogramInversion."
            )
        stft, self.n_iter = mel.spectrogram, _checks.integer("n_iter", n_iter, 0)
        self.n_fft, self.hop_length = (
            _checks.integer("n_fft", stft.n_fft, 2),
            _checks.integer("hop_length", stft.hop_length),
        )
        self.win_length, self.pad = _checks.integer("win_length", stft.win_length), _checks.integer("pad", stft.pad, 0)
        self.sample_rate, self.power = mel.sample_rate, _checks.positive("power", stft.power)
        rate = _checks.positive("sample_rate", mel.sample_rate)
        window = ordinary_window(self.n_fft, self.hop_length, self.win_length, lambda _: stft.window, None)
        hop = self._build(window, stft.center, stft.pad_mode, stft.normalized, scale)
        filterbank, width = checked_filterbank(mel.mel_scale.fb, self.n_fft), self.hop_length / hop
        self.n_mels, self._harmonic = filterbank.shape[1], width >= _HARMONIC_WIDTH * rate
        self._knots, self._prior, self._frame_weight = knots_at(MEL_KNOTS, hop), Prior(), FRAME_WEIGHT
        tables = bands(filterbank)._asdict()
        tables["sums"] = tables["sums"] ** (1 / self.power)
        if self._harmonic:
            tables |= make_combs(
                tables["mean"], self.power, rate / self.n_fft, self.n_fft / width, self._prior
            )._asdict()
        for name, table in tables.items():
            self.register_table(name, table)

    @classmethod
    def from_filterbank(
        cls,
        filterbank: Any,
        sample_rate: int,
        n_fft: int,
        hop_length: int,
        *,
        power: float,
        win_length: int | None = None,
        window_fn: Callable[..., Tensor] = torch.hann_window,
        wkwargs: dict[str, Any] | None = None,
        center: bool = True,
        pad_mode: str = "reflect",
        normalized: bool | str = False,
        n_iter: int = 32,
        scale: str = "linear",
    ) -> "MelSpectrogramInversion":
        """The inversion of ``filterbank`` times a spectrogram, such as librosa's, Whisper's or a vocoder's mel.

        ``filterbank`` is a tensor or an array, ``(freq, mel)`` or ``(mel, freq)``; a square one is read as the first.
        It may be singular, have empty filters, or stop below Nyquist. ``power`` is the exponent of the spectrogram
        that it was applied to. The other settings are those of ``torchaudio.transforms.Spectrogram``; librosa pads
        with ``pad_mode="constant"``.
        """
        n_fft, hop_length = _checks.integer("n_fft", n_fft, 2), _checks.integer("hop_length", hop_length)
        win_length = n_fft if win_length is None else win_length
        window = ordinary_window(n_fft, hop_length, win_length, window_fn, wkwargs)[(n_fft - win_length) // 2 :]
        sizes = {"n_fft": n_fft, "hop_length": hop_length, "win_length": win_length, "window": window[:win_length]}
        stft = SimpleNamespace(**sizes, power=power, center=center, pad_mode=pad_mode, normalized=normalized, pad=0)
        mel = SimpleNamespace(spectrogram=stft, mel_scale=SimpleNamespace(fb=filterbank), sample_rate=sample_rate)
        return cls(mel, n_iter=n_iter, scale=scale)

    def forward(
        self,
        mel_specgram: Tensor,
        length: int | None = None,
        *,
        lengths: Tensor | None = None,
        start: Tensor | None = None,
    ) -> Tensor:
        """``(..., mel, frame)`` to ``(..., length)``.

        Args:
            length: of the result; by default the shortest that gives this many frames.
            lengths: the samples of each item of a padded batch.
            start: a waveform whose phases the iteration begins with, in place of the estimated ones.
        """
        _checks.real_array("mel_specgram", mel_specgram, "(..., mel, frame)", 2)
        rows, frames = mel_specgram.shape[-2:]
        if rows != self.n_mels:
            remedy = "did you swap the last two axes?" if frames == self.n_mels else "use the same filterbank."
            remedy = "for a linear spectrogram use SpectrogramInversion." if rows == self.n_fft // 2 + 1 else remedy
            raise ValueError(
                f"mel_specgram has {frames} frames of {rows} bands, but the filterbank has {self.n_mels}. The layout "
                f"is (..., mel, frame); {remedy}"
            )
        if not self.pad:
            return self._invert(mel_specgram, length, lengths, start)
        # The transform put zeros on both sides of the signal, so the longer signal is inverted.
        pad, longer = self.pad, None if lengths is None else torch.as_tensor(lengths) + 2 * self.pad
        start = None if start is None else F.pad(start, (pad, pad))
        signal = self._invert(mel_specgram, length and length + 2 * pad, longer, start)[..., pad:-pad]
        if longer is None:
            return signal
        ends = flat_lengths(longer - 2 * pad, signal.shape[:-1], signal.shape[-1] + self.hop_length, signal.device)
        return keep_lengths(signal.flatten(0, -2) if signal.ndim > 1 else signal[None], ends).view(signal.shape)

    def _amplitude(self, values: Tensor, mask: Tensor | None) -> Tensor:
        """The bands without the empty ones, each as the mean over its bins. A bad value anywhere spoils the item."""
        amplitude = super()._amplitude(values, mask)
        kept = amplitude.index_select(-1, self.table("kept", values)) / self.table("sums", values)
        return kept + 0 * amplitude.detach().amax((1, 2), keepdim=True)

    def _gain(self, spectrum: Tensor, mel: Tensor, exponent: float = 1) -> Tensor:
        return band_gain(spectrum, mel, self.table("mean", mel), self.table("spread", mel), exponent)

    def _combs(self, like: Tensor) -> Combs:
        return Combs(*(self.table(name, like) for name in Combs._fields))

    def _first_guess(self, mel: Tensor, mask: Tensor | None) -> Tensor:
        """The mel spread over its bins, with the harmonics that it suggests, and moved back towards it."""
        spectrum = mel @ self.table("spread", mel)
        if self._harmonic:
            spectrum = spectrum * likely_comb(mel, self._combs(mel), self.power, mask, self._prior)
        for _ in range(_FIRST_STEPS):
            spectrum = spectrum * self._gain(spectrum, mel)
        return (spectrum + _TINY) ** (1 / self.power)

    def _aim(self, mel: Tensor, guess: Tensor, stft: Tensor, share: float) -> Tensor:
        """The amplitudes of ``stft``, drawn a ``share`` of the way to the first guess, then moved towards the mel."""
        amplitude = positive_square(stft).sqrt_().lerp(guess, share)
        return self._gain(amplitude if self.power == 1 else amplitude**self.power, mel, 1 / self.power).mul_(amplitude)

    def _factors(self) -> list[list[float]]:
        """Only the steps that keep their share aim anew."""
        steps, late = enumerate(super()._factors()), self.n_iter - _LAST_AIMS
        return [factors[:-1] if step % _AIM_EVERY and step < late else factors for step, factors in steps]

    def _target(self, amplitude: Tensor, mask: Tensor | None) -> Target:
        mel = modulus(amplitude, self.power) + FLOOR
        mel = mel if self._harmonic else steadied(mel, self.power, mask)
        guess = recomputed(self._first_guess, mel, mask)
        energy = guess.square().sum(-1, keepdim=True)
        weight = (energy / energy.amax(1, keepdim=True) + 1e-6) ** -self._frame_weight
        return Target(guess, partial(self._aim, mel, guess), weight if mask is None else weight * mask)

    def synchronise(self, edges: Edges, lengths: Tensor | int | None = None) -> Tensor:
        return self._relaxed(edges, synchronise_smoothly(edges))

    def extra_repr(self) -> str:
        return self._settings("sample_rate n_mels n_fft n_iter win_length hop_length power")
