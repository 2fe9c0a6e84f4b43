"""A shortcut for exact polarized magnitudes: follow each spectrum upwards from DC, then check that the frames agree.

It takes no angle and searches for no path. Whether it holds depends on the values, so it serves only where they can be
read without waiting. It has no gradient, since the slightest change of the magnitudes leads to the search instead.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._numerics import cast_like, unit_gain
from .._runtime import needs_gradient, on_host
from ..framing import Framing
from ..transform import join_frames
from ..windows import PolarizedWindows
from .neighbours import PRODUCT_SCALE, floor_share, frames_per_piece, scaled_power, scaled_product
from .real_phase import cuts_and_silences, part_starts

# The relative error that passes, in units of the dtype's eps. In float32 it leaves an SNR of about 110 dB.
_TOLERANCE = 32
# Gives a direction to a product that is zero. Its square is still a normal float32.
_TINY = 1e-18
# A loudest frame with a norm in this range keeps products clear of _TINY, and their squares clear of overflow.
_LOWEST, _HIGHEST = 1.0, 2.0**28
_PROBED_FRAMES = 8


def may_chain(amplitude: Tensor, windows: PolarizedWindows) -> bool:
    """Whether :func:`chained_signal` is worth a try: in a few frames of some item, products fit their factors."""
    n_frames = amplitude.shape[2]
    if needs_gradient(amplitude) or not on_host(amplitude):
        return False
    if n_frames < 3 or 2 * windows.hop_length > windows.win_length:  # Too little overlaps for a check.
        return False
    sample = amplitude[:, :, :: -(-n_frames // _PROBED_FRAMES)]
    (own, _, _, plus, minus), higher = sample[..., :-1].unbind(1), sample[:, 0, :, 1:]
    ends = scaled_power(own) + scaled_power(higher)
    limit = vector_norm(ends, dim=(1, 2)) * (_TOLERANCE * torch.finfo(ends.dtype).eps)
    misfit = torch.hypot(*scaled_product(ends, plus, minus)).sub_((own * higher).abs_(), alpha=PRODUCT_SCALE)
    return bool((vector_norm(misfit, dim=(1, 2)) <= limit).any())


def _direction(real: Tensor, imag: Tensor) -> Tensor:
    """``real + i·imag`` at modulus 1. Both are overwritten."""
    scale = real.add_(_TINY).square().addcmul_(imag, imag).rsqrt_()
    return torch.complex(real.mul_(scale), imag.mul_(scale))


def _paired_stft(amplitude: Tensor, advance: Tensor) -> Tensor:
    """The STFT, up to one sign for each pair of frames.

    A step to the next bin is lost to rounding where the spectrum nearly vanishes. Two frames seldom do so at the same
    bin, so a pair takes its steps together, each weighted by its size.
    """
    own, time_plus, time_minus, freq_plus, freq_minus = amplitude.unbind(1)
    power, first, second = scaled_power(own), slice(0, own.shape[1] // 2 * 2, 2), slice(1, None, 2)
    real, imag = scaled_product(power[:, first] + power[:, second], time_plus[:, first], time_minus[:, first])
    imag[..., 0] = 0  # DC is real, and all its frame would inherit the rounding.
    across = _direction(real, imag).mul_(advance)
    real, imag = scaled_product(power[..., :-1] + power[..., 1:], freq_plus[..., :-1], freq_minus[..., :-1])
    detour = torch.complex(real[:, second], imag[:, second]).mul_(across[..., :-1]).mul_(across[..., 1:].conj())
    real[:, first].add_(detour.real)
    imag[:, first].add_(detour.imag)
    stft = across.new_empty(own.shape)
    stft[:, ::2, 0] = 1
    torch.cumprod(_direction(real[:, ::2], imag[:, ::2]).neg_(), -1, out=stft[:, ::2, 1:])
    torch.mul(stft[:, first], across, out=stft[:, second])
    return stft.mul_(torch.abs(own, out=power))


def _compare(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The inner product of ``a`` and ``b``, and their squared distance up to its sign. ``a`` is overwritten."""
    agreement = torch.linalg.vecdot(a, b)
    return agreement, vector_norm(a.addcmul_(b, agreement.sign()[..., None], value=-1), dim=-1).square_()


def _compare_edges(
    amplitude: Tensor, stft: Tensor, advance: Tensor, item: Tensor, frame: Tensor
) -> tuple[Tensor, Tensor]:
    """:func:`_compare` the products from each ``frame`` of an ``item`` to the next, as measured and in ``stft``."""
    own, plus, minus = amplitude[item, :3, frame].unbind(1)
    ends = scaled_power(own) + scaled_power(amplitude[item, 0, frame + 1])
    weight = (ends + _TINY).rsqrt_()
    measured = torch.complex(*scaled_product(ends, plus, minus)) * advance * (weight / PRODUCT_SCALE)
    found = stft[item, frame + 1] * stft[item, frame].conj() * weight
    return _compare(torch.view_as_real(measured).flatten(1), torch.view_as_real(found).flatten(1))


def chained_signal(
    amplitude: Tensor, windows: PolarizedWindows, framing: Framing, mask: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The padded signal from one-sided amplitudes ``(batch, 5, frame, freq)``, and per item whether it is right."""
    norms = vector_norm(amplitude, dim=-1)
    level, gain = norms.amax((1, 2)), None
    if not torch.equal(level, level.clamp(_LOWEST, _HIGHEST)):
        gain = unit_gain(amplitude) * 2**14  # NaN for an item that is not finite, which then fails the check.
        amplitude = amplitude * gain
        norms = vector_norm(amplitude, dim=-1)
    n_frames, size, energy = amplitude.shape[2], frames_per_piece(amplitude), norms[:, 0].square()
    window, advance = cast_like(windows.window, energy), cast_like(windows.carrier[: amplitude.shape[-1]], energy)
    shape, advance, hop = window / window.abs().max(), advance.conj_physical(), framing.hop_length
    _, silence = cuts_and_silences(energy)
    floor = floor_share(energy.dtype) * amplitude.shape[-1] * energy.amax(1, keepdim=True)
    # Per pair: whether its sign can be told from the pair before, and an overlap that is clearly more than rounding.
    earlier, later = energy[:, 1:-1:2], energy[:, 2::2]
    linked = (earlier.minimum(later) > floor) & ~silence[:, 1::2]
    clear = (earlier + later) * (torch.finfo(energy.dtype).eps / framing.n_fft)
    right = linked.new_ones(len(linked)) if mask is None else mask[:, 2, 0].clone()  # One pair alone has no check.
    distances = []

    def signed_frames() -> Iterator[Tensor]:
        sign = window.new_ones(len(amplitude), 1)
        for start in range(0, n_frames - 2, size):  # Each piece begins with the last pair of the one before.
            piece = amplitude[:, :, start : start + size + 2]
            stft = _paired_stft(piece, advance)
            frames = torch.fft.irfft(stft, framing.n_fft)
            overlaps = frames[:, 1:-1:2, hop:] * shape[:-hop], frames[:, 2::2, :-hop] * shape[hop:]
            agreement, distance = _compare(*overlaps)
            distances.append(distance)
            # A short gap may leave only rounding in an overlap. The edges in time still know that sign.
            pairs = slice(start // 2, (start + size) // 2)
            item, pair = ((agreement.abs() <= distance + clear[:, pairs]) & linked[:, pairs]).nonzero().unbind(1)
            if len(item):
                agreement[item, pair], misfit = _compare_edges(piece, stft, advance, item, 2 * pair + 1)
                right[item[misfit >= agreement[item, pair].abs()]] = False
            sign = _signs(sign, agreement, stft.real[..., 0], silence[:, start : start + size + 1])
            yield frames.mul_(sign[..., None])[:, 2 if start else 0 :]
            sign = sign[:, -2:-1]

    signal, distance = join_frames(signed_frames(), window, framing, mask), torch.cat(distances, 1)
    if mask is not None:  # An item's last frame overlaps samples that the frames after its end do not hold.
        distance = distance * mask[:, 2::2, 0]
    return signal if gain is None else signal.div_(gain[:, 0, 0]), right & _is_precise(distance, energy, shape, framing)


def _is_precise(distance: Tensor, energy: Tensor, window: Tensor, framing: Framing) -> Tensor:
    hop, tolerance = framing.hop_length, _TOLERANCE * torch.finfo(energy.dtype).eps
    # The share of a frame's error that shows in its overlap with the next.
    seen = (vector_norm(window[hop:] * window[:-hop]) / vector_norm(window)).square()
    return distance.sum(1) <= energy.sum(1) * seen * (tolerance**2 / framing.n_fft)


def _signs(first: Tensor, agreement: Tensor, dc: Tensor, silence: Tensor) -> Tensor:
    """Each frame's sign, given the ``first``. As in the search, DC is made positive after a ``silence``."""
    sign = torch.cat([first, torch.where(agreement < 0, -1, 1)], 1).cumprod(1).repeat_interleave(2, 1)
    sign = sign[:, : dc.shape[1]]
    if not silence.any():
        return sign
    start = part_starts(silence)
    return torch.where((start > 0) & ((sign * dc).gather(1, start) < 0), -sign, sign)
