"""``MelVocoder``: the method of ``MelSpectrogramInversion``, with a network's first guess, steps and constraints."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics import modulus, positive_square, squared_parts, with_modulus
from ...phase.edges import Edges, from_polar, within
from ...transform import with_real_ends
from ..spectrogram.filterbank import FLOOR
from ..spectrogram.iteration import Step, Transform
from ..spectrogram.mel import MelSpectrogramInversion, frame_weights
from ..spectrogram.method import Sound, Target
from ..spectrogram.settings import Settings
from ..spectrogram.steps import edges_along
from .prediction import Direction, Prediction, Predictor
from .tuned import SOLVER, is_seldom_trained, outside_training
from .weights import FrozenWeights


@dataclass
class _Predicted(Target):
    prediction: Prediction
    mask: Tensor | None


class MelVocoder(MelSpectrogramInversion):
    """A mel spectrogram ``(..., mel, frame)`` to sound ``(..., time)``, by a small network that ships in the package.

    One network serves every filterbank. It sounds better than ``MelSpectrogramInversion``, above all on the blurred
    mels of an acoustic model, but stays less close to the given mel. It is called as that module is. For settings that
    the network was not trained for, it warns, and does what that module does.

    The weights are frozen, and are neither parameters nor state. Gradients are those of ``hold_phase=True``.

    Args:
        mel: a ``torchaudio.transforms.MelSpectrogram``. For a mel that was made in another way, use
            ``from_filterbank``.
        scale: ``"linear"``, or the ``"log"``, ``"log10"`` or ``"db"`` of the mel.
        stereo: the axis before ``mel`` holds audio channels, which come back in phase with each other.

    Examples:
        >>> import torchaudio
        >>> mel = torchaudio.transforms.MelSpectrogram(16000, n_fft=1024, hop_length=256, n_mels=80)
        >>> MelVocoder(mel)(mel(torch.randn(2, 4000)), length=4000).shape
        torch.Size([2, 4000])
    """

    fixed = (*MelSpectrogramInversion.fixed, "n_iter", "hold_phase")

    def __init__(self, mel: Any, *, scale: str = "linear", stereo: bool = False) -> None:
        super().__init__(mel, scale=scale, hold_phase=True, stereo=stereo)
        reason = outside_training(self)
        self.fallback = MelSpectrogramInversion(mel) if reason else None
        if reason:
            warnings.warn(f"MelVocoder does what MelSpectrogramInversion does here, since {reason}.", stacklevel=2)
            return
        if is_seldom_trained(self):
            warnings.warn(
                "MelVocoder saw few windows that are padded to so long a frame. Use it for a predicted mel; a clean "
                "one may sound better by MelSpectrogramInversion.",
                stacklevel=2,
            )
        self.predictor = Predictor(self)
        self.weights = FrozenWeights()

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
        **stft: Any,
    ) -> "MelVocoder":
        """The vocoder for ``filterbank`` times a spectrogram.

        Args:
            filterbank: a tensor or an array, ``(freq, mel)`` or ``(mel, freq)``.
            sample_rate: in Hz.
            n_fft: the samples in a frame.
            hop_length: the samples between frames.
            power: the exponent of the spectrogram that the filters were applied to.
            scale: as in the constructor.
            stereo: as in the constructor.
            **stft: ``win_length``, ``window_fn``, ``wkwargs``, ``center``, ``pad_mode`` and ``normalized``, as in
                ``MelSpectrogramInversion.from_filterbank``.
        """
        settings = Settings(n_fft, hop_length, power=power, filterbank=filterbank, sample_rate=sample_rate, **stft)
        return cls(settings, scale=scale, stereo=stereo)

    def recover(self, *arguments: Any, **options: Any) -> Sound:
        """With the three parts below, unless the network does not serve these settings."""
        if self.fallback is not None:
            return self.fallback.recover(*arguments, **options)
        return super().recover(*arguments, **options)

    def first_guess(self, amplitude: Tensor, mask: Tensor | None) -> Target:
        prediction = self.predictor(self, self.weights(amplitude), modulus(amplitude, self.power) + FLOOR, mask)
        guess = prediction.amplitude if mask is None else prediction.amplitude * mask
        return _Predicted(guess, frame_weights(guess, mask), prediction.mel, prediction, mask)

    def steps(self, target: Target, mask: Tensor | None) -> Edges:
        prediction = cast(_Predicted, target).prediction
        node = target.amplitude + SOLVER.node_floor
        turns = self.table("turns", node)
        parts = []
        for axis, (even, odd) in ((1, prediction.time), (2, prediction.freq)):
            confidence = squared_parts(even, odd) + SOLVER.least_confidence
            parts += edges_along(axis, node, even, odd, confidence * confidence.sqrt(), turns[axis - 1])
        return within(Edges(*parts), mask)

    def iterate(self, stft: Tensor, target: Target, transform: Transform, schedule: Sequence[Step]) -> Tensor:
        """Each step imposes a short window's powers, aims at the mel, and draws the phases to the predicted steps."""
        prediction = cast(_Predicted, target).prediction
        mask = cast(_Predicted, target).mask
        turns = self.table("turns", stft)
        time_pull = _pull(prediction.time, turns[0])[:, :-1]
        time_pull = time_pull if mask is None else time_pull * mask[:, 1:]
        freq_pull = _pull(prediction.freq, turns[1])[..., :-1]
        order, strength = SOLVER.long_window if self.is_harmonic else SOLVER.short_window
        before = None
        for index in order:
            short = self.predictor.short_windows()[index]
            signal = short.impose(transform.signal(stft), prediction.powers[index], strength, mask)
            ahead = transform.stft(signal if before is None else signal.lerp(before, -SOLVER.momentum))
            amplitude = self.aim(target, positive_square(ahead).sqrt_(), SOLVER.share)
            stft = with_real_ends(with_modulus(_drawn(ahead, time_pull, freq_pull), amplitude), self.n_fft)
            before = signal
        return stft

    def extra_repr(self) -> str:
        return self._settings("sample_rate n_mels n_fft win_length hop_length power")


def mel_inversion(settings: Settings, vocoder: bool, **options: Any) -> MelSpectrogramInversion:
    """The inversion of a mel with these ``settings``, with or without the network."""
    if not vocoder:
        return MelSpectrogramInversion(settings, **options)
    if not options.pop("hold_phase", True) or "n_iter" in options:
        raise ValueError("the vocoder has its own steps and holds the phases. Drop n_iter and hold_phase, or vocoder.")
    return MelVocoder(settings, **options)


def _pull(direction: Direction, turns: Tensor) -> Tensor:
    """The predicted ratio of each coefficient's next neighbour to it, at a size that grows with the confidence."""
    even, odd = direction
    size = (squared_parts(even, odd) + SOLVER.sure**2).rsqrt_() * SOLVER.pull
    return torch.complex(even * size, odd * size) * from_polar(torch.ones_like(turns), turns)


def _drawn(stft: Tensor, time_pull: Tensor, freq_pull: Tensor) -> Tensor:
    """Each coefficient, plus what each of its four neighbours and the step from there say that it should be."""
    drawn = stft + F.pad(stft[:, :-1] * time_pull, (0, 0, 1, 0))
    drawn[:, :-1] += stft[:, 1:] * time_pull.conj()
    drawn[..., 1:] += stft[..., :-1] * freq_pull
    drawn[..., :-1] += stft[..., 1:] * freq_pull.conj()
    return drawn
