"""A stream with no look-ahead as a module with no state of its own, and the check of its file over many frames."""

from typing import Any

import torch
from torch import Tensor

from ..core.module import TableModule
from ..pipeline.stream import StreamingSpectrogramInversion
from ..pipeline.waveform_stages import Crop
from ..solvers.live.step import State
from .checking import compare, nudged

# The file is checked on this many frames of this many streams.
_FRAMES = 200
_STREAMS = 3


def _obstacle(stream: StreamingSpectrogramInversion) -> str | None:
    """Why the ``stream`` cannot be exported, with the remedy."""
    inversion = stream.invert.inversion
    if stream.lookahead:
        return f"has lookahead={stream.lookahead}. Build it with lookahead=0"
    if stream.step is None:
        return "has a window or a hop that its network was not trained for. Use a Hann window at a hop of 1/8 to 1/2"
    if inversion.post_filter is not None:
        return "has a vocoder with predicted or full_band. Leave those options out"
    if inversion.stereo:
        return "has stereo=True, and the rows of the file's batch are independent. Leave that option out"
    if getattr(getattr(stream.invert, "layout", None), "stack", 1) > 1:
        return "takes several frames side by side. Probe the front end without that last stage"
    return None


class StatelessStream(TableModule):
    """From a frame of features and a state to a hop of samples and the new state.

    A row whose frame is not finite gets silence, and keeps its state.
    """

    def __init__(self, stream: StreamingSpectrogramInversion) -> None:
        if (obstacle := _obstacle(stream)) or stream.step is None:
            raise ValueError(f"a stream must be one pure step, but this StreamingSpectrogramInversion {obstacle}.")
        super().__init__()
        self.chain = stream.invert
        self.step = stream.step
        # The samples at the start that are padding: for each filter on the waveform, and in the end.
        self.padding = self.chain.framing.left
        self.filters = []
        for stage in self.chain.after:
            if isinstance(stage, Crop):
                self.padding += stage.before
            else:
                self.filters.append((stage, self.padding))
        self.state_names = [*State._fields, *(f"filter_{index}" for index in range(len(self.filters)))]

    def begin(self, frame: Tensor) -> tuple[Tensor, ...]:
        """The state before the first ``frame``. A filter keeps its last sample, and counts the padding."""
        return *self.step.begin(frame), *(frame.new_zeros(len(frame), 2) for _ in self.filters)

    def forward(self, frame: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        values = self.chain.magnitudes(self.chain.arranged(frame), is_chunk=True)
        amplitude = self.chain.inversion.amplitude(values.mT, None)[:, 0]
        samples, stepped = self.step(amplitude, State(*state[:3]))
        new = list(stepped)
        for (stage, padding), own in zip(self.filters, state[3:], strict=True):
            place = own[:, 1:] + torch.arange(samples.shape[-1])
            samples, last = stage.advance(samples * (place >= padding), own[:, :1])
            new.append(torch.cat([last, (place[:, -1:] + 1).clamp_max(padding)], -1))
        is_finite = amplitude.sum(-1, keepdim=True) < torch.inf
        kept = [
            torch.where(is_finite[..., None] if x.ndim == 3 else is_finite, x, old)
            for x, old in zip(new, state, strict=True)
        ]
        return torch.where(is_finite, samples, 0), *kept

    def check(self, session: Any, frame: Tensor) -> None:
        """Raise unless the onnxruntime ``session`` gives the same sound, for frames that vary around this one."""
        generator = torch.Generator().manual_seed(0)
        spread = torch.rand(_FRAMES, _STREAMS, *frame.shape[1:], generator=generator)
        frames = frame[:1] * (0.75 + spread / 2) + spread / 2
        names = [entry.name for entry in session.get_inputs()]

        def in_the_file(*inputs: Tensor) -> list[Tensor]:
            feed = {name: x.contiguous().numpy() for name, x in zip(names, inputs, strict=True)}
            return list(map(torch.from_numpy, session.run(None, feed)))

        def sound(step: Any, frames: Tensor) -> Tensor:
            state = list(self.begin(frames[0]))
            hops = []
            for one in frames:
                samples, *state = step(one, *state)
                hops.append(samples)
            return torch.cat(hops, -1)

        expected = sound(self, frames)
        compare(expected, sound(self, nudged(frames)), sound(in_the_file, frames), f"over {_FRAMES} frames its sound")
