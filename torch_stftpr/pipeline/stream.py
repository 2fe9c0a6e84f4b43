"""The inversion of one spectrogram or a mel whose frames arrive in chunks.

``solvers.lookahead`` has the method, and ``solvers.live`` that with no look-ahead.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..core import checks
from ..core.numerics import no_autocast, promote
from ..core.plausibility import warn_of_wrong_scale
from ..core.runtime import double_device
from ..solvers.live.buffer import StepBuffer
from ..solvers.live.step import LiveStep
from ..solvers.lookahead import LookAheadBuffer
from ..solvers.tuned import StreamTuning
from ..solvers.vocoder.post_filter import PostFilterStream
from ..stft.framing import fit
from ..stft.stream import Stream
from .chain import Chain

Buffer = LookAheadBuffer | StepBuffer


def stream_state(part: object) -> dict[str, Any] | None:
    """The tensors and counters of a ``part`` of a stream, which are all that a pickle holds of it."""
    return None if part is None else {k: v for k, v in vars(part).items() if isinstance(v, Tensor | int | None)}


class StreamingSpectrogramInversion(Stream):
    """Runs ``invert`` on frames ``(..., freq or mel, frame)`` that arrive in chunks of any size.

    Each call returns the samples ``(..., time)`` that are complete, and ``flush`` returns the rest. From the microphone
    to the output, that is a delay of at most ``n_fft + lookahead · hop_length`` samples. The result does not depend on
    how the frames were cut.
    Gradients do not pass through it. Each call reads from the device whether its frames are finite.

    Args:
        invert: a ``SpectrogramInversion``, a ``MelSpectrogramInversion`` or a ``MelVocoder``. It gives the settings of
            the frames, ``stereo`` and the vocoder's options; the stream has its own iterations. Or what a recipe
            or ``inverse_of`` returns, unless that resamples. The chunks are then in its tool's layout.
        lookahead: the frames that are read beyond the one that is being committed. More sound better. With 0, a small
            network takes the place of the iterations, and ``export_onnx`` takes the stream.

    Examples:
        >>> stream = StreamingSpectrogramInversion(SpectrogramInversion(512, hop_length=128))
        >>> parts = [stream(chunk) for chunk in torch.rand(257, 11).split(3, -1)]
        >>> torch.cat([*parts, stream.flush()]).shape
        torch.Size([1280])
    """

    fixed = ("lookahead",)
    tuning = StreamTuning()

    def __init__(self, invert: Chain, lookahead: int = 5) -> None:
        if not isinstance(invert, Chain):
            raise TypeError(
                f"invert must be an inversion of one spectrogram or mel, or a chain with one, but is a "
                f"{type(invert).__name__}. Pass one of those, or for an STFTMagnitude use StreamingInversion."
            )
        for stage in (*invert.before, invert.inversion, *invert.after):
            if not getattr(stage, "streams", False):
                raise ValueError(
                    f"each stage of a chain must stream with no delay, but {type(stage).__name__} cannot. Leave that "
                    "stage out, and do it yourself."
                )
        super().__init__()
        self.invert = invert
        self.lookahead = checks.count("lookahead", lookahead)

    @property
    def step(self) -> LiveStep | None:
        """The pure step that the stream runs, if it has no look-ahead and its settings are within the network's."""
        return self.invert.inversion.solver.live_step if self.lookahead == 0 else None

    def reset(self) -> None:
        super().reset()
        self._buffer: Buffer | None = None
        self._post_filter: PostFilterStream | None = None
        self._waiting: Tensor | None = None  # (batch, frame, freq or band): amplitudes that are not in the buffer yet
        self._frames = 0  # that have arrived
        self._position = 0  # in the padded signal, up to which samples are committed
        self._returned = 0  # samples
        self._states: dict[int, Any] = {}  # of the stages on the waveform
        self._device = torch.device("cpu")

    def forward(self, frames: Tensor) -> Tensor:
        """Returns the samples ``(..., time)`` that are complete now. There may be none.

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
        if self._buffer is not None and self._waiting is not None:
            with no_autocast(self._waiting), torch.inference_mode():
                if self._waiting.shape[1]:
                    self._add(self._buffer, self._waiting, is_end=True)
                rest = self._commit(self._buffer, len(self._buffer), is_end=True)
            samples = self._given_out([rest])
        self.reset()
        return fit(samples, missing)

    def _total(self, length: int | None) -> int:
        if not self._frames:
            return 0
        return (
            self.invert.shortest(self._frames) if length is None else self.invert.checked_length(length, self._frames)
        )

    def _checked(self, frames: Tensor) -> Tensor:
        """The amplitudes ``(batch, frame, freq or band)``. A chunk that is refused changes nothing."""
        frames = self.invert.rows_first(frames, is_chunk=True)
        values = promote(frames.detach()).to(double_device(frames.device))
        values = values.reshape(frames.shape[:-2].numel(), *frames.shape[-2:])
        with no_autocast(values):
            amplitude = self._amplitude(values) if values.numel() else values.mT
        if amplitude.numel() and not math.isfinite(amplitude.max()):
            raise ValueError(
                "frames must be finite, but this chunk holds NaN or infinity. It was left out: pass it again repaired, "
                "or go on with the next."
            )
        self.invert.inversion.channels(frames)
        self._check_batch(frames.shape[:-2])
        self._device = frames.device
        self._frames += frames.shape[-1]
        return amplitude

    def _amplitude(self, values: Tensor) -> Tensor:
        """Decode a chunk. The stages work in double precision, so that its size does not change the rounding."""
        inversion = self.invert.inversion
        if self.invert.before:
            values = self.invert.magnitudes(values.double(), is_chunk=True).to(values.dtype)
        if self._frames == 0 and inversion.scale == "linear":  # A few frames of decibels may well span little.
            warn_of_wrong_scale(values, inversion.scale)
        return inversion.amplitude(values.mT.contiguous(), None)

    def _open(self, like: Tensor, step: LiveStep | None) -> Buffer:
        """Begin a stream of amplitudes ``like`` these: by the ``step``, or else with a look-ahead buffer."""
        inversion = self.invert.inversion
        channels = self._flushed_shape()[-1] if inversion.stereo else 1
        if step is None:
            self._buffer = inversion.solver.open_stream(like, channels, self.tuning, self.lookahead)
        else:
            self._buffer = StepBuffer(step, inversion.solver.grid, like, channels)
        self._post_filter = None if inversion.post_filter is None else PostFilterStream(inversion.post_filter, like)
        return self._buffer

    def _advance(self, amplitude: Tensor) -> list[Tensor]:
        """Add the frames to the buffer, and commit the oldest whenever the look-ahead after them is complete."""
        buffer = self._open(amplitude, self.step) if self._buffer is None else self._buffer
        waiting = amplitude if self._waiting is None else torch.cat([self._waiting, amplitude], 1)
        stride = buffer.stride(self.lookahead)
        hops = []
        while waiting.shape[1] >= (count := min(stride, self.lookahead + 1 - len(buffer))):
            self._add(buffer, waiting[:, :count], is_end=False)
            waiting = waiting[:, count:]
            if len(buffer) > self.lookahead:
                hops.append(self._commit(buffer, stride, is_end=False))
        self._waiting = waiting.clone()
        return hops

    def _add(self, buffer: Buffer, amplitude: Tensor, is_end: bool) -> None:
        buffer.add(amplitude, is_end)
        if self._post_filter:
            self._post_filter.observe(amplitude)

    def _commit(self, buffer: Buffer, count: int, is_end: bool) -> Tensor:
        """The samples ``(batch, time)`` of the oldest ``count`` frames, without the padding, and after any stages."""
        samples = buffer.commit(count, is_end)
        if self._post_filter:
            ahead = samples[:, :0] if is_end else buffer.ahead(self._post_filter.post_filter.reach)
            samples = self._post_filter.filtered(samples, ahead)
        padding = max(self.invert.framing.left - self._position, 0)
        self._position += samples.shape[-1]
        samples = samples[:, padding:]
        for index, stage in enumerate(self.invert.after):
            samples, self._states[index] = stage.advance(samples, self._states.get(index))
        return samples

    def _given_out(self, hops: list[Tensor]) -> Tensor:
        """Join the ``hops`` into one tensor with the batch axes, outside inference mode, and count its samples."""
        samples = torch.cat(hops, -1)
        self._returned += samples.shape[-1]
        return samples.reshape(*self._flushed_shape(), samples.shape[-1]).to(self._device)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {
            name: stream_state(getattr(self, name)) for name in ("_buffer", "_post_filter")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        states = {name: vars(self)[name] for name in ("_buffer", "_post_filter") if vars(self)[name] is not None}
        if states:
            # A stream that a release up to 0.4.0 began has a look-ahead buffer in any case, and ends with it.
            self._open(states["_buffer"]["given"], self.step if "tail" in states["_buffer"] else None)
        for name, values in states.items():
            vars(getattr(self, name)).update(values)

    def extra_repr(self) -> str:
        return f"lookahead={self.lookahead}"
