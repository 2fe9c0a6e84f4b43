"""The inversion of one spectrogram or a mel whose frames arrive in chunks. ``.frames`` has the method."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ... import _checks
from ..._numerics import no_autocast, promote
from ..._runtime import double_device
from ...framing import fit
from ...signal_steps import SignalStep
from ...undo.chain import InverseChain
from ..spectrogram.call import OneWindowInversion
from ..spectrogram.mel_solver import MelSolver
from ..spectrogram.scales import warn_of_wrong_scale
from ..spectrogram.spectrogram_solver import SpectrogramSolver
from ..vocoder.network_solver import NetworkSolver
from .finishing import Finishing
from .frames import Frames
from .network_frames import NetworkFrames
from .open_frames import OpenFrames
from .stream import Stream
from .tuned import StreamTuning

_FRAMES: dict[type, Any] = {SpectrogramSolver: OpenFrames, MelSolver: OpenFrames, NetworkSolver: NetworkFrames}


def _check_chain(chain: InverseChain) -> None:
    """Our steps on features each take one frame at a time. Of any other, that is not known."""
    rule = "each step of a chain must stream with no delay"
    if not isinstance(chain.invert, OneWindowInversion):
        raise ValueError(f"{rule}, but {type(chain.invert).__name__} cannot. Use StreamingInversion.")
    foreign = [step for step in chain.before if not type(step).__module__.startswith("torch_stftpr.undo.")]
    late = [step for step in chain.after if not isinstance(step, SignalStep) or step.lag]
    if refused := foreign + late:
        raise ValueError(f"{rule}, but {type(refused[0]).__name__} cannot. Leave that step out, and do it yourself.")


class StreamingSpectrogramInversion(Stream):
    """``invert`` on frames ``(..., freq or mel, frame)`` that arrive in chunks of any size.

    Each call returns the samples ``(..., time)`` that are finished, and ``flush`` returns the rest. A sample comes out
    at most ``n_fft / 2 + lookahead · hop_length`` samples late. The result does not depend on how the frames were cut.
    Gradients do not pass through it. Each call reads from the device whether its frames are finite.

    Args:
        invert: a ``SpectrogramInversion``, a ``MelSpectrogramInversion`` or a ``MelVocoder``. It gives the settings of
            the frames, ``stereo`` and the vocoder's options; the stream has its own number of steps. Or what a recipe
            or ``inverse_of`` returns, unless that resamples. The chunks are then in its tool's layout.
        lookahead: the frames that are read beyond the one that is being finished. More sound better.

    Examples:
        >>> stream = StreamingSpectrogramInversion(SpectrogramInversion(512, hop_length=128))
        >>> parts = [stream(chunk) for chunk in torch.rand(257, 11).split(3, -1)]
        >>> torch.cat([*parts, stream.flush()]).shape
        torch.Size([1280])
    """

    fixed = ("lookahead",)
    tuning = StreamTuning()

    def __init__(self, invert: OneWindowInversion | InverseChain, lookahead: int = 5) -> None:
        if isinstance(invert, InverseChain):
            _check_chain(invert)
        elif not isinstance(invert, OneWindowInversion):
            raise TypeError(
                f"invert must be an inversion of one spectrogram or mel, or a chain with one, but is a "
                f"{type(invert).__name__}. Pass one of those, or for an STFTMagnitude use StreamingInversion."
            )
        super().__init__()
        self.invert = invert
        self.lookahead = _checks.count("lookahead", lookahead)

    @property
    def _inner(self) -> OneWindowInversion:
        return self.invert.one_window if isinstance(self.invert, InverseChain) else self.invert

    def reset(self) -> None:
        super().reset()
        self._open: Frames | None = None
        self._finishing: Finishing | None = None
        self._waiting: Tensor | None = None  # (batch, frame, freq or band): amplitudes that are not open yet
        self._frames = 0  # that have arrived
        self._position = 0  # in the padded signal, up to which samples are finished
        self._returned = 0  # samples
        self._states: dict[int, Any] = {}  # of a chain's steps on the signal
        self._device = torch.device("cpu")

    def forward(self, frames: Tensor) -> Tensor:
        """Returns the samples ``(..., time)`` that are finished now. There may be none.

        Args:
            frames: the next frames, in the layout that ``invert`` takes.
        """
        with torch.inference_mode():  # It makes small operations cheaper.
            amplitude = self._checked(frames)
            with no_autocast(amplitude):
                hops = self._advance(amplitude) if amplitude.numel() else []
        return self._given_out(hops or [amplitude.new_zeros(len(amplitude), 0)])

    def flush(self, length: int | None = None) -> Tensor:
        """The last samples, up to a total of ``length`` if that is more than was returned. A new stream may follow.

        Args:
            length: the samples of the whole signal; by default the shortest that gives this many frames.
        """
        shape = self._flushed_shape()
        missing = max(self._total(length) - self._returned, 0)
        samples = torch.zeros(*shape, 0, device=self._device)
        if self._open is not None and self._waiting is not None:
            with no_autocast(self._waiting), torch.inference_mode():
                if self._waiting.shape[1]:
                    self._add(self._open, self._waiting, is_end=True)
                rest = self._finish(self._open, len(self._open), is_end=True)
            samples = self._given_out([rest])
        self.reset()
        return fit(samples, missing)

    def _total(self, length: int | None) -> int:
        if not self._frames:
            return 0
        if length is None:
            return self.invert.shortest(self._frames)
        if isinstance(self.invert, InverseChain):
            return self.invert.checked_length(length, self._frames)
        return self.invert.framing.output_length(self._frames, length)

    def _checked(self, frames: Tensor) -> Tensor:
        """The amplitudes ``(batch, frame, freq or band)``. A chunk that is refused changes nothing."""
        invert = self._inner
        if isinstance(self.invert, InverseChain):
            frames = self.invert.rows_first(frames, is_chunk=True)
        else:
            is_empty = isinstance(frames, Tensor) and frames.shape[-1:] == (0,)
            invert.check(F.pad(frames, (0, 1)) if is_empty else frames)
        values = promote(frames.detach()).to(double_device(frames.device))
        values = values.reshape(frames.shape[:-2].numel(), *frames.shape[-2:])
        with no_autocast(values):
            amplitude = self._amplitude(values) if values.numel() else values.mT
        if not amplitude.isfinite().all():
            raise ValueError(
                "frames must be finite, but this chunk holds NaN or infinity. It was left out: pass it again repaired, "
                "or go on with the next."
            )
        if invert.stereo:
            _checks.stereo_channels(frames, 2)
        self._check_batch(frames.shape[:-2])
        self._device = frames.device
        self._frames += frames.shape[-1]
        return amplitude

    def _amplitude(self, values: Tensor) -> Tensor:
        """Rounding must not depend on the size of a chunk. So a chain's steps work in double precision."""
        invert = self._inner
        if isinstance(self.invert, InverseChain):
            values = self.invert.magnitudes(values.double(), is_chunk=True).to(values.dtype)
        if self._frames == 0 and invert.scale == "linear":  # A few frames of decibels may well span little.
            warn_of_wrong_scale(values, invert.scale)
        return invert.amplitude(values.mT.contiguous(), None)

    def _advance(self, amplitude: Tensor) -> list[Tensor]:
        """Open the frames, and finish those that enough have come after. Each step builds on the one before."""
        invert = self._inner
        if self._open is None:
            channels = self._flushed_shape()[-1] if invert.stereo else 1
            self._open = _FRAMES[type(invert.solver)](invert.solver, amplitude, channels, self.tuning)
            self._finishing = None if invert.finish is None else Finishing(invert.finish, amplitude)
        frames: Frames = self._open
        waiting = amplitude if self._waiting is None else torch.cat([self._waiting, amplitude], 1)
        stride = frames.stride(self.lookahead)
        hops = []
        while waiting.shape[1] >= (count := min(stride, self.lookahead + 1 - len(frames))):
            self._add(frames, waiting[:, :count], is_end=False)
            waiting = waiting[:, count:]
            if len(frames) > self.lookahead:
                hops.append(self._finish(frames, stride, is_end=False))
        self._waiting = waiting.clone()
        return hops

    def _add(self, frames: Frames, amplitude: Tensor, is_end: bool) -> None:
        frames.add(amplitude, is_end)
        if self._finishing:
            self._finishing.hear(amplitude)

    def _finish(self, frames: Frames, count: int, is_end: bool) -> Tensor:
        """The samples ``(batch, time)`` of the oldest ``count`` frames, without the padding, and through any steps."""
        samples = frames.finish(count, is_end)
        if self._finishing:
            ahead = samples[:, :0] if is_end else frames.ahead(self._finishing.finish.reach)
            samples = self._finishing.finished(samples, ahead)
        padding = max(self.invert.framing.left - self._position, 0)
        self._position += samples.shape[-1]
        samples = samples[:, padding:]
        for index, step in enumerate(self.invert.signal_steps() if isinstance(self.invert, InverseChain) else ()):
            samples, self._states[index] = step.advance(samples, self._states.get(index))
        return samples

    def _given_out(self, hops: list[Tensor]) -> Tensor:
        """As one tensor with the batch axes, which is not one of inference mode."""
        samples = torch.cat(hops, -1)
        self._returned += samples.shape[-1]
        return samples.reshape(*self._flushed_shape(), samples.shape[-1]).to(self._device)

    def extra_repr(self) -> str:
        return f"lookahead={self.lookahead}"
