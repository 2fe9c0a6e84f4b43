"""The linear transform and its inverse, on padded signals ``(batch, span)`` and frames ``(batch, frame, freq)``."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ._numerics import cast_like, joined
from .framing import Framing, fit


def analyse(padded: Tensor, window: Tensor, framing: Framing, onesided: bool) -> Tensor:
    """The STFT for ``window``, which broadcasts against the frames ``(..., frame, n_fft)``."""
    frames = framing.frames(padded) * cast_like(window, padded).conj()
    if not onesided:
        return torch.fft.fft(frames)
    return torch.fft.fft(frames)[..., : framing.n_fft // 2 + 1] if frames.is_complex() else torch.fft.rfft(frames)


def inverse_dft(stft: Tensor, n_fft: int, onesided: bool) -> Tensor:
    """The windowed frames ``(..., frame, n_fft)`` of ``stft``."""
    return torch.fft.irfft(stft, n_fft) if onesided else torch.fft.ifft(stft)


def istft(stft: Tensor, window: Tensor, framing: Framing, onesided: bool, mask: Tensor | None = None) -> Tensor:
    """The least-squares inverse of ``analyse``. Unlike ``torch.istft`` it never reads a value from the device."""
    return join_frames([inverse_dft(stft, framing.n_fft, onesided)], window, framing, mask)


def join_frames(pieces: Iterable[Tensor], window: Tensor, framing: Framing, mask: Tensor | None = None) -> Tensor:
    """The signal that best fits consecutive ``pieces`` of windowed frames, which need not all exist at once."""
    parts: list[Tensor] = []
    n_frames = cut = 0
    for frames in pieces:
        window = cast_like(window, frames)
        signal = framing.overlap_add(frames, window)
        if parts:
            parts[-1], tail = parts[-1].split([cut, parts[-1].shape[-1] - cut], -1)
            signal = signal + fit(tail, signal.shape[-1])
        parts.append(signal)
        n_frames, cut = n_frames + frames.shape[-2], frames.shape[-2] * framing.hop_length
    return joined(parts, -1) * framing.inverse_envelope(window.square(), n_frames, mask)


def synthesise_family(coefficients: Tensor, windows: Tensor, framing: Framing, onesided: bool) -> Tensor:
    """The overlap-add of the inverse DFTs of ``(batch, window, frame, freq)``, each times its window, summed.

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
