"""The general way for clean magnitudes: search for the most precise path of edges to each coefficient."""

from collections.abc import Iterator

from torch import Tensor
from torch.linalg import vector_norm

from ..._numerics import unit_gain
from ...phase.edges import Edges, edges_by_level, from_polar
from ...phase.pyramid import synchronise_pieces
from ...phase.real_axis import real_bins, turn_to_real
from .neighbours import floor_share, polarized_steps


def searched_stft(amplitude: Tensor, turns: Tensor, onesided: bool, size: int) -> Iterator[Tensor]:
    """The STFT of amplitudes ``(batch, 5, frame, freq)``, in pieces of ``size`` frames: an even number, or all."""
    n_fft, n_frames = len(turns), amplitude.shape[2]
    channels, gain = amplitude.unbind(1), unit_gain(amplitude)[:, 0]

    def edges(start: int) -> Edges:
        return edges_by_level(*polarized_steps([x[:, start : start + size + 2] for x in channels], gain, turns))

    phase = synchronise_pieces(map(edges, range(0, max(n_frames - 2, 1), size)), cyclic=not onesided)
    if onesided:
        weight = (real_bins(channels[0], n_fft) * gain).square() + floor_share(gain.dtype)
        phase.sub_(
            turn_to_real(real_bins(phase, n_fft), weight, vector_norm(channels[0].detach() * gain, dim=-1).square())
        )
    for start in range(0, n_frames, size):
        yield from_polar(channels[0][:, start : start + size].abs(), phase[:, start : start + size])
