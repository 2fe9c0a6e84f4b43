"""The measurement: STFT magnitudes for every window of a family."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from . import _checks
from ._numerics import cast_like, modulus, no_autocast, promote, squared
from ._runtime import empty_result, on_host
from .framing import PAD_MODES, Framing, flat_lengths
from .transform import analyse, istft, synthesise_family
from .windows import PolarizedWindows, Windows
from .windows.polarized import depolarize, polarize

# The five channels amplify a sample by up to 16 at the edge of a frame; momentum 0.9 is stable below 1.36 / 16.
POLARIZED_STEP = 1 / 12


class STFTMagnitude(nn.Module):
    """``|Σ_t x[m·hop + t] · conj(g_j[t]) · exp(-2πi·kt/n_fft)| ** power`` for each window ``g_j``.

    Args:
        windows: a window family, which also holds ``n_fft`` and the hop.
        power: the exponent of the magnitudes.
        onesided: keep bins ``0 … n_fft // 2`` of a real signal. Complex signals need ``False``.
        pad_mode: ``"full"`` (zeros, and every frame that touches the signal), or centred frames with ``"reflect"``,
            ``"constant"``, ``"replicate"`` or ``"circular"``. The default is ``"full"`` at hop 1, and ``"reflect"``
            at larger hops and for the polarized family.
        center: ``False`` pads nothing, as in ``torch.stft``.

    >>> STFTMagnitude(PolarizedWindows(512, 128))(torch.zeros(2, 16000)).shape
    torch.Size([2, 5, 257, 126])
    """

    def __init__(
        self,
        windows: Windows,
        *,
        power: float = 1.0,
        onesided: bool = True,
        pad_mode: str | None = None,
        center: bool = True,
    ) -> None:
        super().__init__()
        if not isinstance(windows, Windows):
            raise TypeError(
                f"windows must be a window family, but is a {type(windows).__name__}. Wrap a tensor in CustomWindows."
            )
        if pad_mode is None:
            pad_mode = "full" if windows.hop_length == 1 and not isinstance(windows, PolarizedWindows) else "reflect"
        _checks.one_of("pad_mode", pad_mode, PAD_MODES)
        self.windows, self.power, self.onesided = windows, _checks.positive("power", power), onesided
        self.framing = Framing(windows.n_fft, windows.hop_length, pad_mode if center else "none")
        self.n_bins = windows.n_fft // 2 + 1 if onesided else windows.n_fft

    def forward(self, waveform: Tensor, *, lengths: Tensor | None = None) -> Tensor:
        """``(..., time)`` to ``(..., window, freq, frame)``.

        ``lengths`` gives the samples of each item of a padded batch. Frames past an item's end are zero.
        """
        coefficients = self.stft(waveform, lengths=lengths)
        with no_autocast(waveform):
            return modulus(coefficients, self.power)

    def stft(self, waveform: Tensor, *, lengths: Tensor | None = None) -> Tensor:
        """The complex coefficients ``(..., window, freq, frame)``, before their magnitude is taken."""
        self.check_waveform(waveform)
        batch_shape, length = waveform.shape[:-1], waveform.shape[-1]
        shape = (*batch_shape, self.windows.n_windows, self.framing.n_frames(length), self.n_bins)
        lengths = flat_lengths(lengths, batch_shape, length, waveform.device)
        if math.prod(batch_shape) == 0:
            return empty_result(promote(waveform), shape, is_complex=True).mT
        if on_host(waveform):
            size = 3 * math.prod(shape) * promote(waveform[..., :0]).real.element_size()
            _checks.fits_memory("a measurement", size, "Raise the hop, or use StreamingSTFTMagnitude.")
        with no_autocast(waveform):
            padded = self.framing.pad(promote(waveform).reshape(-1, length), lengths)
            return self.analyse(padded, self.framing.frame_mask(lengths, shape[-2])).reshape(shape).mT

    def check_waveform(self, waveform: Tensor, name: str = "waveform") -> None:
        """Raise if this measurement cannot take ``waveform``."""
        _checks.floating(name, waveform, "(..., time)", 1)
        if waveform.is_complex() and self.onesided:
            raise ValueError(
                f"a one-sided measurement takes real signals, but {name} is {waveform.dtype}. Use onesided=False."
            )

    def analyse(self, padded: Tensor, mask: Tensor | None = None) -> Tensor:
        """The linear transform: ``(batch, span)`` to ``(batch, window, frame, freq)``, zero outside ``mask``."""
        parts = self.analyse_in_parts(padded, mask)
        return torch.cat(parts, 1) if len(parts) > 1 else parts[0]

    def analyse_in_parts(self, padded: Tensor, mask: Tensor | None = None) -> list[Tensor]:
        """:meth:`analyse` in equal parts of its windows, as they arise. Apart, they fit the cache better."""
        windows = self.windows
        if not isinstance(windows, PolarizedWindows):
            coefficients = analyse(padded[:, None], windows()[:, None], self.framing, self.onesided)
            return [coefficients if mask is None else coefficients * mask[:, None]]
        stft = analyse(padded, windows.window, self.framing, self.onesided)
        carrier = cast_like(windows.carrier[: self.n_bins], stft)
        channels = polarize(stft if mask is None else stft * mask, carrier, windows.n_fft, self.onesided)
        return [channel[:, None] for channel in channels]

    def backproject(self, coefficients: Tensor | Sequence[Tensor], mask: Tensor | None = None) -> Tensor:
        """The adjoint of :meth:`analyse` or its parts, scaled at each sample to be a stable step of descent."""
        windows = self.windows
        if isinstance(windows, PolarizedWindows):
            parts = coefficients.split(1, 1) if isinstance(coefficients, Tensor) else coefficients
            carrier = cast_like(windows.carrier[: self.n_bins], parts[0])
            stft = depolarize([part.squeeze(1) for part in parts], carrier, self.onesided)
            stft = stft if mask is None else stft * mask
            return istft(stft, windows.window, self.framing, self.onesided, mask) * POLARIZED_STEP
        coefficients = coefficients if isinstance(coefficients, Tensor) else coefficients[0]
        values = cast_like(windows(), coefficients)
        scale = self.framing.inverse_envelope(squared(values).sum(0), coefficients.shape[-2], mask)
        return synthesise_family(coefficients, values, self.framing, self.onesided) * scale

    def extra_repr(self) -> str:
        return f"power={self.power}, onesided={self.onesided}, pad_mode={self.framing.pad_mode!r}"
