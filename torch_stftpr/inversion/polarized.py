"""The signal, or its complex STFT, from the five polarized channels."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import cast

import torch
from torch import Tensor

from .._numerics import unit_gain
from ..measurement import STFTMagnitude
from ..transform import analyse, inverse_dft, join_frames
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


def _synchronised(spec: STFTMagnitude, amplitude: Tensor, noisy: bool, robust: bool) -> Iterator[Tensor]:
    """The STFT in pieces of frames: on the CPU, and unless it is ``noisy`` or ``robust``, those that fit the cache."""
    turns, onesided = cast(PolarizedWindows, spec.windows).turns, spec.onesided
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


def _by_shortcut_or(
    search: Callable[[Tensor, Tensor | None], Tensor],
    finish: Callable[[Tensor], Tensor],
    spec: STFTMagnitude,
    amplitude: Tensor,
    mask: Tensor | None,
    may_be_exact: bool,
) -> Tensor:
    """``finish`` of the padded signal for the items that prove exact, and ``search`` of the others' amplitudes."""
    windows = cast(PolarizedWindows, spec.windows)
    amplitude = amplitude if amplitude.stride(-1) == 1 else amplitude.contiguous()
    if may_be_exact and spec.onesided and may_chain(amplitude, windows):
        signal, right = chained_signal(amplitude, windows, spec.framing, mask)
        if right.any():
            result = finish(signal)
            if not right.all():
                result[~right] = search(amplitude[~right], None if mask is None else mask[~right])
            return result
    return search(amplitude, mask)


def polarized_signal(spec: STFTMagnitude, amplitude: Tensor, mask: Tensor | None, noisy: bool, robust: bool) -> Tensor:
    """The padded signal ``(batch, span)``, from amplitudes ``(batch, 5, frame, freq)``.

    For ``noisy`` amplitudes the edges are averaged, and if ``robust`` then fitted by least squares.
    """
    window, framing = cast(PolarizedWindows, spec.windows).window, spec.framing

    def search(amplitude: Tensor, mask: Tensor | None) -> Tensor:
        pieces = _synchronised(spec, amplitude, noisy, robust)
        return join_frames((inverse_dft(x, framing.n_fft, spec.onesided) for x in pieces), window, framing, mask)

    return _by_shortcut_or(search, lambda signal: signal, spec, amplitude, mask, not (noisy or robust))


def polarized_stft(spec: STFTMagnitude, amplitude: Tensor, mask: Tensor | None, robust: bool) -> Tensor:
    """As :func:`polarized_signal`, the complex STFT ``(batch, frame, freq)``. Its moduli are those of channel 0."""

    def search(amplitude: Tensor, _: Tensor | None) -> Tensor:
        return torch.cat(list(_synchronised(spec, amplitude, False, robust)), 1)

    finish = partial(analyse, window=cast(PolarizedWindows, spec.windows).window, framing=spec.framing, onesided=True)
    return _by_shortcut_or(search, finish, spec, amplitude, mask, not robust)
