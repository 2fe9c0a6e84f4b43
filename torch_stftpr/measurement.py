"""The measurement: STFT magnitudes for every window of a family."""

import math
from typing import Any

from torch import Tensor

from . import _checks
from ._module import TableModule
from ._numerics import joined, modulus, no_autocast, promote
from ._runtime import empty_result, on_host
from .framing import PAD_MODES, Framing, flat_lengths
from .windows import Windows


class STFTMagnitude(TableModule):
    """``|Σ_t x[m·hop + t] · conj(g_j[t]) · exp(-2πi·kt/n_fft)| ** power`` for each window ``g_j``.

    Args:
        windows: a window family, which also holds ``n_fft`` and the hop.
        power: the exponent of the magnitudes.
        onesided: keep bins ``0 … n_fft // 2`` of a real signal. Complex signals need ``False``.
        pad_mode: ``"full"`` (zeros, and every frame that touches the signal), or centred frames with ``"reflect"``,
            ``"constant"``, ``"replicate"`` or ``"circular"``. The default is ``"full"`` at hop 1, and ``"reflect"``
            at larger hops and for the polarized family.
        center: ``False`` pads nothing, as in ``torch.stft``.

    >>> import torch
    >>> from torch_stftpr import PolarizedWindows
    >>> STFTMagnitude(PolarizedWindows(512, 128))(torch.zeros(2, 16000)).shape
    torch.Size([2, 5, 257, 126])
    """

    fixed = ("onesided", "pad_mode")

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
                f"windows must be a window family, but is a {type(windows).__name__}. Use PolarizedWindows, or wrap a "
                "tensor in CustomWindows."
            )
        if pad_mode is None:
            pad_mode = "full" if windows.is_dense else "reflect"
        _checks.one_of("pad_mode", pad_mode, PAD_MODES)
        self.framing = Framing(windows.n_fft, windows.hop_length, pad_mode if center else "none")
        self.windows, self.power, self.onesided = windows, _checks.positive("power", power), onesided
        self.n_bins = windows.n_fft // 2 + 1 if onesided else windows.n_fft

    @property
    def pad_mode(self) -> str:
        """How the signal is padded: ``"none"`` if the frames are not centred."""
        return self.framing.pad_mode

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "windows":
            sizes = self.framing.n_fft, self.framing.hop_length
            if (value.n_fft, value.hop_length) != sizes:
                raise AttributeError(
                    f"other windows must keep n_fft and hop_length at {sizes}, but got {value}. Build a new "
                    "STFTMagnitude."
                )
            value.fix_hop()
        super().__setattr__(name, value)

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
        return joined(self.windows.analyse(padded, self.framing, self.onesided, mask), 1)

    def extra_repr(self) -> str:
        return f"power={self.power}, onesided={self.onesided}, pad_mode={self.pad_mode!r}"
