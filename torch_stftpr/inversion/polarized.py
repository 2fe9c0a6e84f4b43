"""The complex STFT from the five polarized channels."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._numerics import unit_gain
from ..measurement import STFTMagnitude
from ..transform import inverse_dft, join_frames
from ..windows import PolarizedWindows
from .chain import chained_signal, may_chain
from .edges import from_polar
from .least_squares import least_squares_phases
from .neighbours import frames_per_piece, levelled, polarized_edges
from .noise import with_noise_variances
from .pyramid import synchronise_pieces, synchronise_smoothly
from .real_phase import made_real, real_bins, turn_to_real


def _phases_under_noise(amplitude: Tensor, turns: Tensor, onesided: bool, robust: bool) -> Tensor:
    n_fft, power = len(turns), (amplitude * unit_gain(amplitude)).square()
    edges = polarized_edges(*levelled(amplitude), turns)
    edges = with_noise_variances(edges, power, turns) if robust else edges
    phase = synchronise_smoothly(edges, cyclic=not onesided)
    if onesided:
        phase = made_real(phase, power[:, 0], n_fft, edges.time_variance.reciprocal())
    return least_squares_phases(edges, phase, n_fft, onesided) if robust else phase


def polarized_stft(amplitude: Tensor, turns: Tensor, onesided: bool, noisy: bool, robust: bool) -> Iterator[Tensor]:
    """The complex STFT ``(batch, frame, freq)`` of channel 0, from amplitudes ``(batch, 5, frame, freq)``.

    For ``noisy`` amplitudes the edges are averaged, and if ``robust`` then fitted by least squares. Otherwise a long
    STFT comes, on the CPU, in pieces of frames that fit the cache.
    """
    amplitude = amplitude if amplitude.stride(-1) == 1 else amplitude.contiguous()
    n_fft, n_frames, own = len(turns), amplitude.shape[2], amplitude[:, 0]
    if noisy or robust:
        yield from_polar(own.abs(), _phases_under_noise(amplitude, turns, onesided, robust))
        return
    size, (scaled, floor) = frames_per_piece(amplitude), levelled(amplitude)
    pieces = [scaled[:, :, start : start + size + 2] for start in range(0, max(n_frames - 2, 1), size)]
    phase = synchronise_pieces((polarized_edges(piece, floor, turns) for piece in pieces), cyclic=not onesided)
    if onesided:
        energy = torch.linalg.vector_norm(scaled[:, 0].detach(), dim=-1).square()
        phase.sub_(turn_to_real(real_bins(phase, n_fft), real_bins(scaled[:, 0], n_fft).square() + floor, energy))
    for part, part_phase in zip(own.split(size, 1), phase.split(size, 1), strict=True):
        yield from_polar(part.abs(), part_phase)


def polarized_signal(spec: STFTMagnitude, amplitude: Tensor, mask: Tensor | None, noisy: bool, robust: bool) -> Tensor:
    """The padded signal of :func:`polarized_stft`. Items that prove exact skip the synchronisation."""
    windows, framing = spec.windows, spec.framing
    assert isinstance(windows, PolarizedWindows)
    amplitude = amplitude if amplitude.stride(-1) == 1 else amplitude.contiguous()

    def synchronised(rows: Tensor | slice) -> Tensor:
        pieces = polarized_stft(amplitude[rows], windows.turns, spec.onesided, noisy, robust)
        frames = (inverse_dft(piece, framing.n_fft, spec.onesided) for piece in pieces)
        return join_frames(frames, windows.window, framing, None if mask is None else mask[rows])

    if noisy or robust or not spec.onesided or not may_chain(amplitude, windows):
        return synchronised(slice(None))
    signal, right = chained_signal(amplitude, windows, framing, mask)
    if not right.all():
        signal[~right] = synchronised(~right if right.any() else slice(None))
    return signal
