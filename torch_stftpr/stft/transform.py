"""The linear transform and its inverse, on padded signals ``(batch, span)`` and frames ``(batch, frame, freq)``."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.numerics import cast_like, joined
from .framing import Framing, fit


def analyse(padded: Tensor, window: Tensor, framing: Framing, onesided: bool) -> Tensor:
    """The STFT for ``window``, which broadcasts against the frames ``(..., frame, n_fft)``."""
    frames = framing.frames(padded) * cast_like(window, padded).conj()
    if not onesided:
        return torch.fft.fft(frames)
    return torch.fft.fft(frames)[..., : framing.n_fft // 2 + 1] if frames.is_complex() else torch.fft.rfft(frames)


def with_real_ends(stft: Tensor, n_fft: int) -> Tensor:
    """A one-sided ``stft`` with no imaginary part at DC and Nyquist.

    The CPU's inverse DFT ignores that part, but cuFFT's does not at every size (pytorch/pytorch#154496).
    """
    return torch.complex(stft.real, F.pad(stft.imag[..., 1 : (n_fft + 1) // 2], (1, 1 - n_fft % 2)))


def inverse_dft(stft: Tensor, n_fft: int, onesided: bool) -> Tensor:
    """The windowed frames ``(..., frame, n_fft)`` of ``stft``."""
    return torch.fft.irfft(with_real_ends(stft, n_fft), n_fft) if onesided else torch.fft.ifft(stft)


def istft(stft: Tensor, window: Tensor, framing: Framing, onesided: bool, mask: Tensor | None = None) -> Tensor:
    """The least-squares inverse of ``analyse``. Unlike ``torch.istft`` it never reads a value from the device."""
    window = cast_like(window, stft)
    sums = framing.overlap_add(inverse_dft(stft, framing.n_fft, onesided), window)
    return sums * framing.inverse_envelope(window.square(), stft.shape[-2], mask)


def join_sums(pieces: Sequence[Tensor], window: Tensor, framing: Framing, mask: Tensor | None) -> Tensor:
    """The end of ``istft`` for frames that come in consecutive pieces, from the overlap-add of each piece."""
    overlap = framing.n_fft - framing.hop_length
    parts = []
    last = pieces[0]
    for piece in pieces[1:]:
        finished, tail = last.split([last.shape[-1] - overlap, overlap], -1)
        parts.append(finished)
        last = piece + fit(tail, piece.shape[-1])
    sums = joined([*parts, last], -1)
    n_frames = (sums.shape[-1] - overlap) // framing.hop_length
    return sums * framing.inverse_envelope(window.square(), n_frames, mask)


def synthesise_family(coefficients: Tensor, windows: Tensor, framing: Framing, onesided: bool) -> Tensor:
    """The overlap-add of the inverse DFTs of ``(batch, window, frame, freq)``, each times its window, summed.

    One-sided coefficients need a family closed under conjugation, which supplies the negative frequencies.
    """
    windows = cast_like(windows, coefficients)[:, None]
    n_fft = framing.n_fft
    if not onesided:
        frames = torch.fft.ifft(coefficients) * windows
    elif windows.is_complex():
        frames = (torch.fft.ifft(coefficients * bin_counts(n_fft, coefficients.real), n_fft) * windows).real
    else:
        frames = inverse_dft(coefficients, n_fft, onesided) * windows
    return framing.overlap_add(frames.sum(1))


def bin_counts(n_fft: int, like: Tensor) -> Tensor:
    """How often each one-sided bin occurs among all ``n_fft`` bins: once for DC and Nyquist, twice for the rest."""
    bins = torch.arange(n_fft // 2 + 1, device=like.device)
    return 1 + (2 * bins % n_fft != 0).to(like.dtype)


def hop_turns(n_fft: int, hop_length: int) -> Tensor:
    """The phase ``k·hop/n_fft`` that bin ``k`` gains per hop, in turns within ±½, for all ``n_fft`` bins."""
    turns = (torch.arange(n_fft, device="cpu") * hop_length % n_fft).double() / n_fft
    return turns - turns.round()
