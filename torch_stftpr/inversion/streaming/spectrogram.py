"""The inversion of one spectrogram or a mel whose frames arrive in chunks. ``.open_frames`` has the method."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ... import _checks
from ..._numerics import no_autocast, promote
from ..._runtime import double_device
from ...framing import fit
from ..spectrogram import MelSpectrogramInversion, SpectrogramInversion
from ..spectrogram.call import OneWindowInversion
from ..spectrogram.scales import warn_of_wrong_scale
from ..vocoder import MelVocoder
from .open_frames import OpenFrames, StreamTuning, frames_at_a_time
from .stream import Stream


class StreamingSpectrogramInversion(Stream):
    """``invert`` on frames ``(..., freq or mel, frame)`` that arrive in chunks of any size.

    Each call returns the samples ``(..., time)`` that are finished, and ``flush`` returns the rest. A sample comes out
    at most ``n_fft / 2 + lookahead · hop_length`` samples late. The result does not depend on how the frames were cut.
    Gradients do not pass through it. Each call reads from the device whether its frames are finite.

    Args:
        invert: a ``SpectrogramInversion`` or a ``MelSpectrogramInversion``. It gives the settings of the frames, and
            ``stereo``. The stream has its own number of steps.
        lookahead: the frames that are read beyond the one that is being finished. More sound better.

    Examples:
        >>> stream = StreamingSpectrogramInversion(SpectrogramInversion(512, hop_length=128))
        >>> parts = [stream(chunk) for chunk in torch.rand(257, 11).split(3, -1)]
        >>> torch.cat([*parts, stream.flush()]).shape
        torch.Size([1280])
    """

    fixed = ("lookahead",)
    tuning = StreamTuning()

    def __init__(self, invert: OneWindowInversion, lookahead: int = 5) -> None:
        if not isinstance(invert, SpectrogramInversion | MelSpectrogramInversion) or isinstance(invert, MelVocoder):
            raise TypeError(
                f"invert must be a SpectrogramInversion or a MelSpectrogramInversion, but is a "
                f"{type(invert).__name__}. Pass one of those, or for an STFTMagnitude use StreamingInversion."
            )
        super().__init__()
        self.invert = invert
        self.lookahead = _checks.count("lookahead", lookahead)

    def reset(self) -> None:
        super().reset()
        self._open: OpenFrames | None = None
        self._waiting: Tensor | None = None  # (batch, frame, freq or band): amplitudes that are not open yet
        self._frames = 0  # that have arrived
        self._position = 0  # in the padded signal, up to which samples are finished
        self._device = torch.device("cpu")

    def forward(self, frames: Tensor) -> Tensor:
        with torch.inference_mode():  # It makes small operations cheaper.
            amplitude = self._checked(frames)
            with no_autocast(amplitude):
                hops = self._advance(amplitude) if amplitude.numel() else []
        return self._given_out(torch.cat(hops, -1) if hops else amplitude.new_zeros(len(amplitude), 0))

    def flush(self, length: int | None = None) -> Tensor:
        """The last samples, up to a total of ``length`` if that is more than was returned. A new stream may follow.

        Args:
            length: of the whole signal; by default the shortest that gives this many frames.
        """
        shape = self._flushed_shape()
        total = self.invert.framing.output_length(self._frames, length) if self._frames else 0
        returned = max(self._position - self.invert.framing.left, 0)
        samples = torch.zeros(*shape, 0, device=self._device)
        if self._open is not None and self._waiting is not None:
            with no_autocast(self._waiting), torch.inference_mode():
                if self._waiting.shape[1]:
                    self._open.add(self._waiting, is_end=True)
                rest = self._open.finish(len(self._open), is_end=True)
            samples = self._given_out(rest.clone())
        self.reset()
        return fit(samples, max(total - returned, 0))

    def _checked(self, frames: Tensor) -> Tensor:
        """The amplitudes ``(batch, frame, freq or band)``. A chunk that is refused changes nothing."""
        invert = self.invert
        is_empty = isinstance(frames, Tensor) and frames.shape[-1:] == (0,)
        invert.check(F.pad(frames, (0, 1)) if is_empty else frames)
        values = promote(frames.detach()).to(double_device(frames.device))
        values = values.reshape(frames.shape[:-2].numel(), *frames.shape[-2:]).mT
        amplitude = values
        if values.numel():
            with no_autocast(values):
                amplitude = invert.amplitude(values, None)
        if not amplitude.isfinite().all():
            raise ValueError(
                "frames must be finite, but this chunk holds NaN or infinity. It was left out: pass it again repaired, "
                "or go on with the next."
            )
        if self._frames == 0 and invert.scale == "linear":  # A few frames of decibels may well span little.
            warn_of_wrong_scale(frames, invert.scale)
        if invert.stereo:
            _checks.stereo_channels(frames, 2)
        self._check_batch(frames.shape[:-2])
        self._device = frames.device
        self._frames += frames.shape[-1]
        return amplitude

    def _advance(self, amplitude: Tensor) -> list[Tensor]:
        """Open the frames, and finish those that enough have come after. Each step builds on the one before."""
        if self._open is None:
            channels = self._flushed_shape()[-1] if self.invert.stereo else 1
            self._open = OpenFrames(self.invert.solver, amplitude, channels, self.tuning)
        waiting = amplitude if self._waiting is None else torch.cat([self._waiting, amplitude], 1)
        stride = frames_at_a_time(self.lookahead, self.tuning)
        hops = []
        while waiting.shape[1] >= (count := min(stride, self.lookahead + 1 - len(self._open))):
            self._open.add(waiting[:, :count], is_end=False)
            waiting = waiting[:, count:]
            if len(self._open) > self.lookahead:
                hops.append(self._open.finish(stride, is_end=False))
        self._waiting = waiting.clone()
        return hops

    def _given_out(self, samples: Tensor) -> Tensor:
        """Finished ``samples`` ``(batch, time)`` without the padding, and with their batch axes."""
        padding = max(self.invert.framing.left - self._position, 0)
        self._position += samples.shape[-1]
        samples = samples[:, padding:]
        return samples.reshape(*self._flushed_shape(), samples.shape[-1]).to(self._device)

    def extra_repr(self) -> str:
        return f"lookahead={self.lookahead}"
