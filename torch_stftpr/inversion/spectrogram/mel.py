"""An approximate inversion of a mel spectrogram, which fits the magnitudes of the bins and their phases together."""

from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor

from ... import _checks
from ..._numerics import modulus
from ..._runtime import recomputed
from .base import OneWindowInversion
from .filterbank import FLOOR, band_gain, bands
from .harmonics import Combs, likely_comb, make_combs
from .iteration import Step, along, schedule
from .method import Target
from .settings import Settings, mel_settings
from .steadying import steadied
from .tuned import FRAME_WEIGHT, MEL_KNOTS, MEL_SHARES

# Multiplicative steps towards the mel in the first guess. Later ones would only sharpen its noise.
_FIRST_STEPS = 12
# A stream has less time.
_QUICK_STEPS = 6
# Amplitudes settle sooner than phases, and cost two matrix products. So they move only once in this many steps, and in
# each of the last few, which decide how close the mel is.
_AIM_EVERY = 3
_LAST_AIMS = 5
# A window shorter than this many seconds does not show the harmonics of a voice.
_HARMONIC_WIDTH = 0.035
# Keeps a root's gradient finite at bins that no filter reaches.
_TINY = 1e-20


def frame_weights(amplitude: Tensor, mask: Tensor | None) -> Tensor:
    """Each frame's weight ``(batch, frame, 1)`` in the overlap-add: loud frames must not spill into quiet ones."""
    energy = amplitude.square().sum(-1, keepdim=True)
    weight = (energy / energy.amax(1, keepdim=True) + 1e-6) ** -FRAME_WEIGHT
    return weight if mask is None else weight * mask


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
        hold_phase: with ``True``, gradients treat the phases as constants. **Use that to train.** ``False`` gives the
            exact derivative, which is chaotic. So does ``None``, with a warning if there are more than four steps.
        stereo: the axis before ``mel`` holds audio channels, which come back in phase with each other.

    Examples:
        >>> import torchaudio
        >>> mel = torchaudio.transforms.MelSpectrogram(16000, n_fft=1024, hop_length=256, n_mels=80)
        >>> MelSpectrogramInversion(mel)(mel(torch.randn(2, 4000)), length=4000).shape
        torch.Size([2, 4000])
    """

    fixed = (*OneWindowInversion.fixed, "sample_rate", "n_mels", "power")

    def __init__(
        self, mel: Any, *, n_iter: int = 32, scale: str = "linear", hold_phase: bool | None = None, stereo: bool = False
    ) -> None:
        settings = mel if isinstance(mel, Settings) else mel_settings(mel)
        super().__init__(settings, n_iter, scale, hold_phase, stereo)
        rate = _checks.positive("sample_rate", settings.sample_rate)
        self.sample_rate = cast(int, settings.sample_rate)
        self.is_harmonic = self.width >= _HARMONIC_WIDTH * rate
        filterbank = cast(Tensor, settings.filterbank)
        self.n_mels = filterbank.shape[1]
        tables = bands(filterbank)._asdict()
        tables["sums"] = tables["sums"] ** (1 / self.power)
        if self.is_harmonic:
            tables |= make_combs(tables["mean"], self.power, rate / self.n_fft, self.n_fft / self.width)._asdict()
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
        hold_phase: bool | None = None,
        stereo: bool = False,
    ) -> "MelSpectrogramInversion":
        """The inversion of ``filterbank`` times a spectrogram, such as librosa's, Whisper's or a vocoder's mel.

        Args:
            filterbank: a tensor or an array, ``(freq, mel)`` or ``(mel, freq)``; a square one is read as the first. It
                may be singular, have empty filters, or stop below Nyquist.
            sample_rate: in Hz.
            n_fft: the samples in a frame.
            hop_length: the samples between frames.
            power: the exponent of the spectrogram that the filters were applied to.
            win_length: the samples of the window; by default ``n_fft``.
            window_fn: makes the window from its length.
            wkwargs: more arguments of ``window_fn``.
            center: whether the signal was padded so that the frames are centred, as in torchaudio's ``Spectrogram``.
            pad_mode: how it was padded. librosa pads with ``"constant"``.
            normalized: what the STFT was divided by, as in ``Spectrogram``.
            n_iter: as in the constructor.
            scale: as in the constructor.
            hold_phase: as in the constructor.
            stereo: as in the constructor.
        """
        settings = Settings(
            n_fft,
            hop_length,
            power=power,
            win_length=win_length,
            window_fn=window_fn,
            wkwargs=wkwargs,
            center=center,
            pad_mode=pad_mode,
            normalized=normalized,
            filterbank=filterbank,
            sample_rate=sample_rate,
        )
        return cls(settings, n_iter=n_iter, scale=scale, hold_phase=hold_phase, stereo=stereo)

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
            mel_specgram: the mel spectrogram.
            length: of the result; by default the shortest that gives this many frames.
            lengths: the samples of each item of a padded batch.
            start: a waveform whose phases the iteration begins with, in place of the estimated ones.
        """
        return self.invert(mel_specgram, length, lengths=lengths, start=start).signal

    def check(self, values: Tensor) -> None:
        _checks.real_array("mel_specgram", values, "(..., mel, frame)", 2)
        rows, frames = values.shape[-2:]
        if rows != self.n_mels:
            remedy = "did you swap the last two axes?" if frames == self.n_mels else "use the same filterbank."
            remedy = "for a linear spectrogram use SpectrogramInversion." if rows == self.n_fft // 2 + 1 else remedy
            raise ValueError(
                f"mel_specgram has {frames} frames of {rows} bands, but the filterbank has {self.n_mels}. The layout "
                f"is (..., mel, frame); {remedy}"
            )

    def amplitude(self, values: Tensor, mask: Tensor | None) -> Tensor:
        """The bands without the empty ones, each as the mean over its bins. A bad value anywhere spoils the item."""
        amplitude = super().amplitude(values, mask)
        kept = amplitude.index_select(-1, self.table("kept", values)) / self.table("sums", values)
        return kept + 0 * amplitude.detach().amax((1, 2), keepdim=True)

    def per_bin(self, values: Tensor) -> Tensor:
        return values @ self.table("spread", values)

    def first_guess(self, amplitude: Tensor, mask: Tensor | None) -> Target:
        mel = modulus(amplitude, self.power) + FLOOR
        if not self.is_harmonic:
            mel = steadied(mel, self.power, mask)
        guess = recomputed(self.unmixed, mel, mask)
        return Target(guess, frame_weights(guess, mask), mel)

    def quick_guess(self, amplitude: Tensor, count: int) -> Target:
        mel = modulus(amplitude, self.power) + FLOOR
        return Target(self.unmixed(mel[:, -count - 1 :], None, _QUICK_STEPS)[:, -count:], None, mel)

    def unmixed(self, mel: Tensor, mask: Tensor | None, n_steps: int = _FIRST_STEPS) -> Tensor:
        """The amplitudes of ``mel`` spread over its bins, with the harmonics it suggests, and moved back towards it."""
        spectrum = self.per_bin(mel)
        if self.is_harmonic:
            combs = Combs(self.table("combs", mel), self.table("ripples", mel), self.table("smoother", mel))
            spectrum = spectrum * likely_comb(mel, combs, self.power, mask)
        mean = self.table("mean", mel)
        spread = self.table("spread", mel)
        for _ in range(n_steps):
            spectrum = spectrum * band_gain(spectrum, mel, mean, spread)
        return (spectrum + _TINY) ** (1 / self.power)

    def schedule(self) -> list[Step]:
        count = self.n_iter
        aims = [index % _AIM_EVERY == 0 or index >= count - _LAST_AIMS for index in range(count)]
        return schedule(MEL_KNOTS, [along(MEL_SHARES, index, count) if aims[index] else None for index in range(count)])

    def aim(self, target: Target, present: Tensor, share: float) -> Tensor:
        """The ``present`` amplitudes, drawn a ``share`` of the way to the first guess, then moved towards the mel."""
        amplitude = present.lerp(target.amplitude, share)
        spectrum = amplitude if self.power == 1 else amplitude**self.power
        mean = self.table("mean", present)
        spread = self.table("spread", present)
        return band_gain(spectrum, target.given, mean, spread, 1 / self.power).mul_(amplitude)

    def _rebuilt(self) -> "MelSpectrogramInversion":
        tables = self._host_tables
        filterbank = tables["mean"].new_zeros(self.n_fft // 2 + 1, self.n_mels)
        filterbank[:, tables["kept"]] = tables["mean"] * tables["sums"] ** self.power
        names = ("n_fft", "hop_length", "win_length", "power", "center", "pad_mode", "normalized", "pad", "sample_rate")
        arguments = {name: getattr(self, name) for name in names}
        settings = Settings(**arguments, window_fn=self._own_window, filterbank=filterbank)
        return MelSpectrogramInversion(settings, n_iter=self.n_iter, scale=self.scale)

    def extra_repr(self) -> str:
        return self._settings("sample_rate n_mels n_fft n_iter win_length hop_length power")
