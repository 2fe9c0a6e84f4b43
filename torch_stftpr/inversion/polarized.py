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
from .neighbours import Channels, frames_per_piece, levelled, polarized_edges
from .noise import with_noise_variances
from .pyramid import synchronise_pieces, synchronise_smoothly
from .real_phase import made_real, real_bins, turn_to_real


def _phases_under_noise(channels: Channels, gain: Tensor, turns: Tensor, onesided: bool, robust: bool) -> Tensor:
    n_fft = len(turns)
    edges = fitted = polarized_edges(*levelled(channels, gain), turns)
    if robust:
        edges, fitted = with_noise_variances(edges, [channel * gain for channel in channels], turns)
    phase = synchronise_smoothly(edges, cyclic=not onesided)
    if onesided:
        phase = made_real(phase, (channels[0] * gain).square(), n_fft, edges.time_variance.reciprocal())
    return least_squares_phases(fitted, phase, n_fft, onesided) if robust else phase


def polarized_stft(amplitude: Tensor, turns: Tensor, onesided: bool, noisy: bool, robust: bool) -> Iterator[Tensor]:
    """The complex STFT ``(batch, frame, freq)`` of channel 0, from amplitudes ``(batch, 5, frame, freq)``.

    For ``noisy`` amplitudes the edges are averaged, and if ``robust`` then fitted by least squares. Otherwise a long
    STFT comes, on the CPU, in pieces of frames that fit the cache.
    """
    amplitude = _bins_innermost(amplitude)
    n_fft, n_frames, size = len(turns), amplitude.shape[2], frames_per_piece(amplitude)
    channels, gain = amplitude.unbind(1), unit_gain(amplitude)[:, 0]
    if noisy or robust:
        yield from_polar(channels[0].abs(), _phases_under_noise(channels, gain, turns, onesided, robust))
        return
    scaled, floor = levelled(channels, gain)
    pieces = ([x[:, start : start + size + 2] for x in scaled] for start in range(0, max(n_frames - 2, 1), size))
    phase = synchronise_pieces((polarized_edges(piece, floor, turns) for piece in pieces), cyclic=not onesided)
    if onesided:
        energy = torch.linalg.vector_norm(scaled[0].detach(), dim=-1).square()
        phase.sub_(turn_to_real(real_bins(phase, n_fft), real_bins(scaled[0], n_fft).square() + floor, energy))
    for start in range(0, n_frames, size):
        yield from_polar(channels[0][:, start : start + size].abs(), phase[:, start : start + size])


def _bins_innermost(amplitude: Tensor) -> Tensor:
    return amplitude if amplitude.stride(-1) == 1 else amplitude.contiguous()


def polarized_signal(spec: STFTMagnitude, amplitude: Tensor, mask: Tensor | None, noisy: bool, robust: bool) -> Tensor:
    """The padded signal of :func:`polarized_stft`. Items that prove exact skip the synchronisation."""
    windows, framing = spec.windows, spec.framing
    assert isinstance(windows, PolarizedWindows)
    amplitude = _bins_innermost(amplitude)

    def synchronised(amplitude: Tensor, mask: Tensor | None) -> Tensor:
        pieces = polarized_stft(amplitude, windows.turns, spec.onesided, noisy, robust)
        frames = (inverse_dft(piece, framing.n_fft, spec.onesided) for piece in pieces)
        return join_frames(frames, windows.window, framing, mask)

    if not noisy and not robust and spec.onesided and may_chain(amplitude, windows):
        signal, right = chained_signal(amplitude, windows, framing, mask)
        if right.any():
            if not right.all():
                signal[~right] = synchronised(amplitude[~right], None if mask is None else mask[~right])
            return signal
    return synchronised(amplitude, mask)
