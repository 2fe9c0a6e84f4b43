"""The linear transform and its inverse, on padded signals ``(batch, span)`` and frames ``(batch, frame, freq)``."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ._numerics import cast_like
from .framing import Framing, fit


def analyse(padded: Tensor, window: Tensor, framing: Framing, onesided: bool) -> Tensor:
    """The STFT for ``window``, which broadcasts against the frames ``(..., frame, n_fft)``."""
    frames = framing.frames(padded) * cast_like(window, padded).conj()
    if not onesided:
        return torch.fft.fft(frames)
    return torch.fft.fft(frames)[..., : framing.n_fft // 2 + 1] if frames.is_complex() else torch.fft.rfft(frames)


def synthesise(stft: Tensor, window: Tensor, framing: Framing, onesided: bool) -> Tensor:
    """The overlap-add of the inverse DFTs, each times the real ``window``: ``istft`` before its division."""
    frames = torch.fft.irfft(stft, framing.n_fft) if onesided else torch.fft.ifft(stft)
    return framing.overlap_add(frames, cast_like(window, stft))


def istft(stft: Tensor, window: Tensor, framing: Framing, onesided: bool, mask: Tensor | None = None) -> Tensor:
    """The least-squares inverse of :func:`analyse`. Unlike ``torch.istft`` it never reads a value from the device."""
    return istft_pieces([stft], window, framing, onesided, mask)


def istft_pieces(
    pieces: Iterable[Tensor], window: Tensor, framing: Framing, onesided: bool, mask: Tensor | None = None
) -> Tensor:
    """:func:`istft` of consecutive pieces of an STFT, which need not all exist at once."""
    parts, tail, n_frames = [], None, 0
    for piece in pieces:
        signal, cut = synthesise(piece, window, framing, onesided), piece.shape[-2] * framing.hop_length
        signal = signal if tail is None else signal + fit(tail, signal.shape[-1])
        tail, n_frames = signal[..., cut:], n_frames + piece.shape[-2]
        parts.append(signal[..., :cut])
    assert tail is not None
    energy = cast_like(window, tail).square()
    return torch.cat([*parts, tail], -1).mul_(framing.inverse_envelope(energy, n_frames, mask))


def synthesise_family(coefficients: Tensor, windows: Tensor, framing: Framing, onesided: bool) -> Tensor:
    """:func:`synthesise`, summed over ``(batch, window, frame, freq)``, for real or complex ``windows``.

    One-sided coefficients need a family closed under conjugation, which supplies the negative frequencies.
    """
    windows, n_fft = cast_like(windows, coefficients)[:, None], framing.n_fft
    if not onesided:
        frames = torch.fft.ifft(coefficients) * windows
    elif windows.is_complex():
        frames = (torch.fft.ifft(coefficients * bin_counts(n_fft, coefficients.real), n_fft) * windows).real
    else:
        frames = torch.fft.irfft(coefficients, n_fft) * windows
    return framing.overlap_add(frames.sum(1))


def bin_counts(n_fft: int, like: Tensor) -> Tensor:
    """How often each one-sided bin occurs among all ``n_fft`` bins: once for DC and Nyquist, twice for the rest."""
    bins = torch.arange(n_fft // 2 + 1, device=like.device)
    return 1 + (2 * bins % n_fft != 0).to(like.dtype)
