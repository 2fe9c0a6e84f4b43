"""The measurement: STFT magnitudes for every window of a family."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ..core import checks
from ..core.docstrings import arguments_as_in
from ..core.module import TableModule
from ..core.numerics import joined, modulus, no_autocast, promote, real_dtype, squared
from ..core.runtime import empty_result, in_blocks, is_transformed, needs_gradient, on_host
from .framing import PAD_MODES, Framing, flat_lengths
from .windows import Windows


class STFTMagnitude(TableModule):
    """Takes a waveform, and returns the magnitudes of its STFT for each window of a family.

    For the window ``g_j`` they are ``|Σ_t x[m·hop + t] · conj(g_j[t]) · exp(-2πi·kt/n_fft)| ** power``.

    Args:
        windows: a window family, which also holds ``n_fft`` and the hop.
        power: the exponent of the magnitudes.
        onesided: keep bins ``0 … n_fft // 2`` of a real signal. Complex signals need ``False``.
        pad_mode: ``"full"`` (zeros, and every frame that touches the signal), or centred frames with ``"reflect"``,
            ``"constant"``, ``"replicate"`` or ``"circular"``. The default is ``"full"`` at hop 1, and ``"reflect"``
            at larger hops and for the polarized family.
        center: ``False`` pads nothing, as in ``torch.stft``.

    Examples:
        >>> STFTMagnitude(PolarizedWindows(512, 128))(torch.zeros(2, 16000)).shape
        torch.Size([2, 5, 257, 126])
    """

    fixed = ("onesided", "pad_mode")
    validators = {"power": checks.positive}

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
        checks.one_of("pad_mode", pad_mode, PAD_MODES)
        self.framing = Framing(
            windows.n_fft, windows.hop_length, pad_mode if checks.switch("center", center) else "none"
        )
        self.windows = windows
        self.power = power
        self.onesided = checks.switch("onesided", onesided)
        self.n_bins = windows.n_fft // 2 + 1 if onesided else windows.n_fft
        self.pickle_as(windows=windows, power=power, onesided=onesided, pad_mode=self.pad_mode)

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
        """Takes a waveform ``(..., time)``, and returns its magnitudes ``(..., window, freq, frame)``.

        Frames past an item's end are zero.

        Args:
            waveform: the sound ``(..., time)``.
            lengths: the samples of each item of a padded batch.
        """
        return self._measure(self.magnitudes, waveform, lengths, is_complex=False)

    @arguments_as_in(forward)
    def stft(self, waveform: Tensor, *, lengths: Tensor | None = None) -> Tensor:
        """Returns the complex coefficients ``(..., window, freq, frame)``, before their magnitude is taken."""
        return self._measure(self._coefficients, waveform, lengths, is_complex=True)

    def _measure(
        self, transform: Callable[..., Tensor], waveform: Tensor, lengths: Tensor | None, is_complex: bool
    ) -> Tensor:
        self.check_waveform(waveform)
        framing = self.framing
        batch_shape = waveform.shape[:-1]
        length = waveform.shape[-1]
        lengths = flat_lengths(lengths, batch_shape, length, waveform.device)
        waveform = promote(waveform)
        shape = (*batch_shape, self.windows.n_windows, framing.n_frames(length), self.n_bins)
        if math.prod(batch_shape) == 0:
            return empty_result(waveform, shape, is_complex).mT
        if on_host(waveform):
            size = 3 * math.prod(shape) * real_dtype(waveform).itemsize
            checks.fits_memory("a measurement", size, "Raise the hop, or use StreamingSTFTMagnitude.")
        with no_autocast(waveform):
            padded = framing.extend(waveform.reshape(-1, length), lengths)
            mask = framing.frame_mask(lengths, shape[-2])
            values = in_blocks(transform, padded, mask, growth=shape[-3] * self.n_bins / framing.hop_length)
        return values.reshape(*batch_shape, *values.shape[1:]).mT

    def check_waveform(self, waveform: Tensor, name: str = "waveform") -> None:
        """Raise if this measurement cannot take ``waveform``."""
        checks.floating(name, waveform, "(..., time)", 1)
        if waveform.is_complex() and self.onesided:
            raise ValueError(
                f"a one-sided measurement takes real signals, but {name} is {waveform.dtype}. Use onesided=False."
            )

    def analyse(self, padded: Tensor, mask: Tensor | None = None) -> Iterable[Tensor]:
        """The family's ``Windows.analyse`` of padded signals."""
        return self.windows.analyse(padded, self.framing, self.onesided, mask)

    def _coefficients(self, padded: Tensor, mask: Tensor | None) -> Tensor:
        return joined(list(self.analyse(padded, mask)), 1)

    def _moduli(self, padded: Tensor, mask: Tensor | None, power: int) -> Tensor:
        """The moduli of the padded signals' coefficients, at ``power`` 1 or 2."""
        graph = self.windows.learnable or needs_gradient(padded) or is_transformed(padded)
        if not graph and (quick := self.windows.moduli(padded, self.framing, self.onesided, mask, power)) is not None:
            return quick
        # A floor keeps the root's derivative finite at zero, and is then taken off again.
        floor = torch.finfo(real_dtype(padded)).tiny * 2**6 if graph and power == 1 else 0
        squares = joined([squared(part, floor) for part in self.analyse(padded, mask)], 1)
        if power == 2:
            return squares
        return squares.sqrt_() - math.sqrt(floor) if floor else squares.sqrt_()

    def magnitudes(self, padded: Tensor, mask: Tensor | None = None) -> Tensor:
        """Padded signals to their measurement ``(batch, window, frame, freq)``.

        The root of ``real² + imag²`` is several times faster than ``abs``, but the squares have twice the range. So
        each item is measured at a peak near 2¹⁶, by a power of two, which changes no digit.
        """
        if self.power == 2:
            return self._moduli(padded, mask, 2)
        peak = padded.detach().abs().amax(-1, keepdim=True)
        level = 2 ** (peak.nan_to_num(1, 1).clamp(2.0**-80, 2.0**80).log2().floor() - 16)
        amplitude = self._moduli(padded / level, mask, 1).mul_(level[..., None, None])
        return amplitude if self.power == 1 else modulus(amplitude, self.power)

    def extra_repr(self) -> str:
        return f"power={self.power}, onesided={self.onesided}, pad_mode={self.pad_mode!r}"
