"""One step of a stream with no look-ahead: from a frame and a state of tensors to a hop of samples and the new state.

There is no iteration. Each bin's phase is predicted from the frame before. The bins around it then vote: each adds the
group delay on the way to its own prediction. A vote counts by its bin's level, and fades with the doubt on that way.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.module import TableModule
from ...phase.edges import TAU
from ...stft.framing import mirrored
from ..bands import Bands
from ..grid import Grid
from ..weights import FrozenWeights, Weights
from .network import FILE, HALF, PAST, bin_stride, context_of, modulation, run_network

# The voters on each side of a bin.
_REACH = 8
# Added to amplitudes: a share of the peak of the last frames, and a value that stands in for digital silence.
_FLOOR = 1e-6
_TINY = 1e-30


class State(NamedTuple):
    """What a step needs of the steps before. It begins as zeros."""

    past: Tensor  # (batch, bin, PAST): the amplitudes of the last frames
    phase: Tensor  # (batch, bin): of the last frame, in radians, at the centre of the window
    tail: Tensor  # (batch, n_fft - hop_length): the overlap-add of the last frames, beyond the samples that are out


class Ballot(NamedTuple):
    """All that decides the phases of a frame, apart from those of the frame before."""

    drift: Tensor  # (..., bin): the group delay, summed from DC
    advance: Tensor  # (..., bin): the instantaneous frequency, less the drift
    share: Tensor  # (..., bin, voter): how much each voter counts


class Integrator(TableModule):
    """The parts of the step, for a ``grid`` and any mel ``bands``. Training calls them on many frames at once."""

    def __init__(self, grid: Grid, bands: Bands | None) -> None:
        super().__init__()
        self.framing = framing = grid.framing
        self.bands = bands
        window = grid.constant("window")
        in_time, in_freq = TAU * grid.constant("turns")
        bins = torch.arange(len(in_time), device="cpu")
        offsets = bin_stride(grid) * torch.arange(-_REACH, _REACH + 1, device="cpu")
        columns = offsets[_REACH - HALF : _REACH + HALF + 1]
        count = -(-framing.n_fft // framing.hop_length)
        envelope = framing.envelope(window.square(), 2 * count)[count * framing.hop_length :][: framing.n_fft]
        self.register_table("columns", mirrored(bins[:, None] + columns, len(bins)).flatten())
        self.register_table("voters", (bins[:, None] + offsets).clamp(0, len(bins) - 1).flatten())
        self.register_table("steady", in_time)
        self.register_table("to_start", (in_freq * bins) % TAU)
        self.register_table("is_complex", (2 * bins % framing.n_fft != 0).double())
        self.register_table("synthesis", window * grid.norm / envelope)

    def bins_of(self, frame: Tensor) -> Tensor:
        """The amplitudes of the bins for a ``frame`` ``(batch, row)``. Those of a mel are a guess."""
        if self.bands is None:
            return frame
        peak = frame.amax(-1, keepdim=True)
        return self.bands.quickly_unmixed(self.bands.mel(frame / (peak + _TINY))[:, None])[:, 0] * peak

    def patches(self, frames: Tensor) -> Tensor:
        """``(..., bin, frame)`` to the amplitudes ``(..., bin, column, frame)`` around each bin, above zero."""
        floor = _FLOOR * frames.amax((-2, -1), keepdim=True) + _TINY
        return (frames + floor).index_select(-2, self.table("columns", frames)).unflatten(-2, (-1, 2 * HALF + 1))

    def ballot(self, weights: Weights, modulation: Tensor, patches: Tensor) -> Ballot:
        """The ``Ballot`` of the newest frame of the ``patches``, by the network."""
        gradient = run_network(weights, modulation, patches)
        edges = torch.stack([gradient.in_freq, (-gradient.sure_in_freq).exp()])
        drift, doubt = (edges.cumsum(-1) - edges).unbind()
        strength = gradient.sure_in_time + patches[..., HALF, -2:].log().mean(-1)
        share = (self._of_voters(strength) - (self._of_voters(doubt) - doubt[..., None]).abs()).softmax(-1)
        return Ballot(drift, gradient.in_time + self.table("steady", drift) - drift, share)

    def elected(self, ballot: Ballot, before: Tensor) -> Tensor:
        """The phases of a frame, from those of the frame ``before``."""
        vote = before + ballot.advance
        real = (self._of_voters(vote.cos()) * ballot.share).sum(-1)
        imag = (self._of_voters(vote.sin()) * ballot.share).sum(-1)
        return ballot.drift + torch.atan2(imag, real)

    def windowed(self, amplitude: Tensor, phase: Tensor) -> Tensor:
        """The samples ``(..., n_fft)`` that a frame adds to the signal."""
        angle = phase + self.table("to_start", phase)
        stft = torch.complex(amplitude * angle.cos(), amplitude * angle.sin() * self.table("is_complex", phase))
        return torch.fft.irfft(stft, self.framing.n_fft) * self.table("synthesis", phase)

    def _of_voters(self, values: Tensor) -> Tensor:
        """Values ``(..., bin)`` as ``(..., bin, voter)``."""
        return values.index_select(-1, self.table("voters", values)).unflatten(-1, (-1, 2 * _REACH + 1))


class LiveStep(Integrator):
    """The step, with the weights that ship."""

    def __init__(self, grid: Grid, bands: Bands | None) -> None:
        super().__init__(grid, bands)
        self.weights = FrozenWeights(FILE)
        context = context_of(grid, bands, grid.width)
        self.register_table("modulation", modulation(self.weights(context), context))

    def begin(self, like: Tensor) -> State:
        """The state before the first frame, for a batch ``like`` this."""
        n_fft = self.framing.n_fft
        shapes = (n_fft // 2 + 1, PAST), (n_fft // 2 + 1,), (n_fft - self.framing.hop_length,)
        return State(*(like.new_zeros(len(like), *shape) for shape in shapes))

    def forward(self, frame: Tensor, state: State, channels: int = 1) -> tuple[Tensor, State]:
        """A ``frame`` ``(batch, row)`` to a hop of samples. Runs of ``channels`` items share their mean's phases."""
        hop = self.framing.hop_length
        amplitude = self.bins_of(frame)
        mean = (
            amplitude
            if channels == 1
            else amplitude.unflatten(0, (-1, channels)).mean(1).repeat_interleave(channels, 0)
        )
        frames = torch.cat([state.past, mean[..., None]], -1)
        ballot = self.ballot(self.weights(frame), self.table("modulation", frame), self.patches(frames))
        phase = self.elected(ballot, state.phase)
        sums = self.windowed(amplitude, phase) + F.pad(state.tail, (0, hop))
        return sums[:, :hop], State(frames[..., 1:], phase, sums[:, hop:])
