"""The general method for clean magnitudes: search for the most precise path of edges to each coefficient."""

from torch import Tensor
from torch.linalg import vector_norm

from ...core.numerics import unit_gain
from ...core.runtime import is_plain_cpu
from ...phase.edges import edges_by_level, from_polar
from ...phase.pyramid import synchronise_pieces
from ...phase.real_axis import real_bins, turn_to_real
from ...stft.measurement import STFTMagnitude
from ...stft.transform import inverse_dft, join_sums
from .exact import frames_per_piece
from .neighbours import apart, floor_share, polarized_differences


def searched_signal(amplitude: Tensor, spec: STFTMagnitude, mask: Tensor | None) -> Tensor:
    """The padded signal of amplitudes ``(batch, 5, frame, freq)``.

    The CPU is faster on pieces of frames that fit its cache. Not so with gradients: each piece's is as large as all.
    """
    n_fft = spec.framing.n_fft
    turns = spec.windows.table("turns", amplitude)
    window = spec.windows.table("window", amplitude)
    gain = unit_gain(amplitude)
    own, mixes = apart(amplitude)
    size = frames_per_piece(amplitude) if is_plain_cpu(amplitude) else None
    pieces = [(own, mixes)]
    if size is not None:
        pieces = [apart(amplitude[:, :, at : at + size + 2]) for at in range(0, max(amplitude.shape[2] - 2, 1), size)]
    edges = (edges_by_level(*polarized_differences(*piece, gain, turns)) for piece in pieces)
    phase = synchronise_pieces(edges, cyclic=not spec.onesided)
    if spec.onesided:
        level = own * gain[:, 0]
        weight = real_bins(level, n_fft).square() + floor_share(gain.dtype)
        energy = vector_norm(level.detach(), dim=-1).square()
        phase.sub_(turn_to_real(real_bins(phase, n_fft), weight, energy))
    parts = [(own, phase)] if size is None else zip(own.split(size, 1), phase.split(size, 1), strict=True)
    frames = (inverse_dft(from_polar(part.abs(), turn), n_fft, spec.onesided) for part, turn in parts)
    return join_sums([spec.framing.overlap_add(part, window) for part in frames], window, spec.framing, mask)
