"""The general way for clean magnitudes: search for the most precise path of edges to each coefficient."""

from collections.abc import Iterator

from torch import Tensor
from torch.linalg import vector_norm

from ..._numerics import unit_gain
from ...phase.edges import edges_by_level, from_polar
from ...phase.pyramid import synchronise_pieces
from ...phase.real_axis import real_bins, turn_to_real
from .neighbours import apart, floor_share, polarized_steps


def searched_stft(amplitude: Tensor, turns: Tensor, onesided: bool, size: int | None) -> Iterator[Tensor]:
    """The STFT of amplitudes ``(batch, 5, frame, freq)``: in pieces of an even ``size`` of frames, or else whole."""
    n_fft, (own, mixes), gain = len(turns), apart(amplitude), unit_gain(amplitude)
    pieces = [(own, mixes)]
    if size is not None:
        pieces = [apart(amplitude[:, :, at : at + size + 2]) for at in range(0, max(amplitude.shape[2] - 2, 1), size)]
    phase = synchronise_pieces((edges_by_level(*polarized_steps(*x, gain, turns)) for x in pieces), cyclic=not onesided)
    if onesided:
        level = own * gain[:, 0]
        weight = (real_bins(level, n_fft)).square() + floor_share(gain.dtype)
        energy = vector_norm(level.detach(), dim=-1).square()
        phase.sub_(turn_to_real(real_bins(phase, n_fft), weight, energy))
    for part, turn in zip(*([x] if size is None else x.split(size, 1) for x in (own, phase)), strict=True):
        yield from_polar(part.abs(), turn)
