"""One step of a stream with no look-ahead: from a frame and a state of tensors to a hop of samples and the new state.

There is no iteration. Each bin's phase is predicted from the frame before. The bins around it then vote: each adds the
group delay on the way to its own prediction. A vote counts by its bin's level, and fades with the doubt on that way.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.module import TableModule
from ...core.numerics import mean_of_channels
from ...phase.edges import TAU
from ..bands import Bands
from ..grid import Grid
from ..tuned import LIVE_TUNING, LiveTuning
from ..weights import FrozenWeights
from . import network


class State(NamedTuple):
    """What a step needs of the steps before. It begins as zeros."""

    past: Tensor  # (batch, bin, PAST): the amplitudes of the last frames
    phase: Tensor  # (batch, bin): of the last frame, in radians, at the centre of the window
    tail: Tensor  # (batch, n_fft - hop_length): the overlap-add of the last frames, beyond the samples that are out


class LiveStep(TableModule):
    """The step for a ``grid``, and for any mel ``bands``."""

    def __init__(self, grid: Grid, bands: Bands | None, tuning: LiveTuning = LIVE_TUNING) -> None:
        super().__init__()
        self.framing = framing = grid.framing
        self.bands = bands
        self.weights = FrozenWeights(network.FILE)
        self.across = (
            tuning.across if bands is None else tuning.mel_across if bands.is_harmonic else tuning.short_mel_across
        )
        window = grid.constant("window")
        in_time, in_freq = TAU * grid.constant("turns")
        bins = torch.arange(len(in_time), device="cpu")
        count = -(-framing.n_fft // framing.hop_length)
        envelope = framing.envelope(window.square(), 2 * count)[count * framing.hop_length :][: framing.n_fft]
        context = network.context_of(grid, bands, grid.width)
        self.register_table("modulation", network.modulation(self.weights(context), context))
        self.register_table("columns", network.patch_columns(grid))
        self.register_table("voters", network.neighbours(grid, tuning.reach).clamp(0, len(bins) - 1).flatten())
        self.register_table("steady", in_time)  # the turn of a steady tone from one frame to the next
        self.register_table("to_start", (in_freq * bins) % TAU)  # from the centre of the window to its first sample
        self.register_table("is_complex", (2 * bins % framing.n_fft != 0).double())
        self.register_table("synthesis", window * grid.norm / envelope)

    def begin(self, like: Tensor) -> State:
        """The state before the first frame, for a batch ``like`` this."""
        n_fft = self.framing.n_fft
        shapes = (n_fft // 2 + 1, network.PAST), (n_fft // 2 + 1,), (n_fft - self.framing.hop_length,)
        return State(*(like.new_zeros(len(like), *shape) for shape in shapes))

    def forward(self, frame: Tensor, state: State, channels: int = 1) -> tuple[Tensor, State]:
        """A ``frame`` ``(batch, row)`` to a hop of samples. Runs of ``channels`` items continue their mean's phases."""
        hop = self.framing.hop_length
        amplitude = network.bins_of(frame, self.bands)
        frames = torch.cat([state.past, amplitude[..., None]], -1)
        phase = self._phase(frames, state.phase)
        angle = phase + self.table("to_start", frame)
        stft = torch.complex(amplitude * angle.cos(), amplitude * angle.sin() * self.table("is_complex", frame))
        samples = torch.fft.irfft(stft, self.framing.n_fft) * self.table("synthesis", frame)
        sums = samples + F.pad(state.tail, (0, hop))
        if channels > 1:
            mean = mean_of_channels(torch.polar(amplitude, phase), channels)
            phase = mean.angle().repeat_interleave(channels, 0)
        return sums[:, :hop], State(frames[..., 1:], phase, sums[:, hop:])

    def continued(self, amplitude: Tensor, count: int, before: Tensor) -> Tensor:
        """For a look-ahead buffer: the STFT's phases in the last ``count`` frames of ``(batch, frame, bin)``."""
        to_start = self.table("to_start", before)
        phases = [before - to_start]
        for frames in F.pad(amplitude, (0, 0, network.PAST, 0)).unfold(1, network.PAST + 1, 1).unbind(1)[-count:]:
            phases.append(self._phase(frames, phases[-1]))
        return torch.stack(phases[1:], 1) + to_start

    def _phase(self, frames: Tensor, before: Tensor) -> Tensor:
        """The phases of the newest of the ``frames`` ``(batch, bin, frame)``, from those of the frame ``before``."""
        patches = network.patches_of(frames, self.table("columns", before))
        gradient = network.run_network(self.weights(before), self.table("modulation", before), patches)
        delay = _from_dc(gradient.in_freq)
        doubt = _from_dc((math.log(self.across) - gradient.sure_in_freq).exp())
        strength = gradient.sure_in_time + patches[..., network.HALF, -2:].log().mean(-1)
        share = (self._of_voters(strength) - (self._of_voters(doubt) - doubt[..., None]).abs()).softmax(-1)
        vote = before + self.table("steady", before) + gradient.in_time - delay
        real = (self._of_voters(vote.cos()) * share).sum(-1)
        imag = (self._of_voters(vote.sin()) * share).sum(-1)
        return delay + torch.atan2(imag, real)

    def _of_voters(self, values: Tensor) -> Tensor:
        """Values ``(batch, bin)`` as ``(batch, bin, voter)``."""
        return values.index_select(-1, self.table("voters", values)).unflatten(-1, (values.shape[-1], -1))


def _from_dc(to_next: Tensor) -> Tensor:
    """For each bin, the sum of the values from one bin ``to_next`` on the way to it."""
    return to_next.cumsum(-1) - to_next
