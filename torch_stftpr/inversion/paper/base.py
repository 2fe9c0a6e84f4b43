"""What the inversions at hop 1 share: the choice of lags, the tables of weights, and the order of the steps."""

from __future__ import annotations  # torch 2.6 cannot compile those of nested functions.

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import _checks
from ..._numerics import cast_like, fast_size
from ..._runtime import in_blocks, is_capturing, is_concrete, on_host
from ...framing import fit
from ...measurement import STFTMagnitude
from ..base import Inversion, mirror_windows
from . import coverage, division
from .band import lag_band
from .completion import complete
from .guide import GUIDE_LAGS, WIENER_FFT, damped_guide, wiener_guide
from .lags import window_responses
from .readout import read_blocks, read_guide, read_periodic


def has_every_shift(spec: STFTMagnitude) -> bool:
    """Whether ``spec`` holds what the ambiguity relation needs: a frame for every shift that touches the signal."""
    return spec.windows.is_dense and spec.framing.pad_mode in ("full", "circular")


# Algorithm 2 filters a measurement longer than _SEGMENT frames in segments, with weights that reach _REACH frames.
_SEGMENT, _REACH = 2**16, 2**11
# By default its weights reach only this many. Sharp borders would spread the rounding of loud passages into quiet ones.
_BLEND = 128


class _Tables(NamedTuple):
    weights: Tensor  # (window or 1, lag, q)
    trust: Tensor | None  # (lag, q): Σ_j W_j·C_j, how much of each point is measured, for completion
    guide: Tensor | None  # weights for the wider band that guides the signs


class AmbiguityInversion(Inversion):
    """Divide the measured ambiguity function by the windows', then read the signal out. Works in double precision.

    By default the threshold ``eps`` comes from the windows: only the lags that they cover strongly are read, and under
    noise a wider band guides the signs. A given ``eps`` selects the paper's rule to the letter.
    """

    completion_rounds = 0
    segmented = False  # whether long measurements are filtered in segments
    partners: Tensor
    _captured: tuple[_Tables, ...] = ()

    def __init__(self, spec: STFTMagnitude, *, eps: float | None = None) -> None:
        super().__init__(spec)
        if not has_every_shift(spec):
            raise ValueError(
                f"{type(self).__name__} needs Hermite, Gauss or custom windows at hop_length=1 with pad_mode 'full' "
                f"or 'circular', but got {spec.windows} with {spec.framing.pad_mode!r}. Use InverseSTFTMagnitude, "
                "which inverts any windows at any hop."
            )
        self.register_table("partners", mirror_windows(spec), spec.windows.device)
        self.is_real = spec.onesided and not spec.windows.snapshot().is_complex()
        self._cache: tuple[Any, _Tables] | None = None
        self.eps = eps
        if spec.framing.pad_mode != "circular":
            self._warn()

    @property
    def eps(self) -> float:
        """The threshold in use. Setting a number selects the paper's rule with it, and None the default."""
        return self._eps

    @eps.setter
    def eps(self, value: float | None) -> None:
        self.automatic, self._eps = value is None, coverage.EPS if value is None else _checks.positive("eps", value)
        self._choose_lags()

    @property
    def guided(self) -> bool:
        """Whether a wider band decides the signs under noise."""
        return self.automatic

    def _choose_lags(self) -> None:
        windows, self._eps = self.spec.windows, coverage.EPS if self.automatic else self._eps
        # Completion works best from all that is known, however weakly.
        only_strong = self.automatic and not self.completion_rounds
        self.n_lags, *self._gaps, threshold = coverage.usable_lags(
            windows.snapshot(), self.weights, self._eps, only_strong
        )
        # A periodic signal may need every lag, and learnable windows move, so neither can afford a higher threshold.
        if self.spec.framing.pad_mode != "circular" and not windows.learnable:
            self._eps = threshold

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "eps" in state:  # Pickled by 0.1.0, which had only the paper's rule.
            state = {**state, "automatic": False, "_eps": state["eps"]}
            del state["eps"]
        super().__setstate__(state)

    def weights(self, responses: Tensor) -> Tensor:
        """The weights of this algorithm for window responses ``(window, ...)``."""
        raise NotImplementedError

    def recover(self, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        framing, windows, n_frames = self.spec.framing, self.spec.windows, amplitude.shape[-2]
        if windows.learnable and is_concrete(amplitude):
            self._choose_lags()
        blended = self.segmented and self.automatic and framing.pad_mode != "circular" and self._gaps[0] == 0
        n_lags, size = self.n_lags, fast_size(max(n_frames + 2 * _BLEND * blended, 2 * coverage.MAX_LAGS))
        periodic = framing.pad_mode == "circular" and n_frames == framing.n_fft
        if framing.pad_mode == "circular":
            size = n_frames
            if n_frames < framing.n_fft:
                raise ValueError(
                    f"a window must fit the period, but n_fft={framing.n_fft} and the signal has {n_frames} samples. "
                    "Lower n_fft, or use the default pad_mode."
                )
            if periodic:
                n_lags = size // 2 + 1
            elif is_concrete(amplitude):
                self._warn()
        elif self.segmented and n_frames > _SEGMENT and self._gaps[0] == 0:
            size = _SEGMENT
        reach = _BLEND if blended else _REACH // 2 if size < n_frames else 0
        tables = self._tables(n_lags, size, periodic, reach, amplitude)
        return in_blocks(lambda block: self._solve(block, tables, size, periodic), amplitude)

    def _solve(self, amplitude: Tensor, tables: _Tables, size: int, periodic: bool) -> Tensor:
        framing = self.spec.framing
        length = framing.output_length(amplitude.shape[-2], None)
        filtered = self.band if size >= amplitude.shape[-2] else self._band_in_segments
        band = filtered(amplitude, tables.weights, size)

        def guide(wanted: Tensor) -> Tensor | None:
            if tables.guide is None or (on_host(wanted) and not wanted.any()):  # A GPU would wait for that answer.
                return None
            return read_guide(filtered(amplitude.detach(), tables.guide, size)[..., :length])

        signal = read_periodic(band) if periodic else read_blocks(band[..., :length], guide if self.guided else None)
        if tables.trust is not None:
            signal = complete(band, tables.trust, fit(signal, size), self.completion_rounds, self.is_real)[:, :length]
        return framing.pad(cast_like(signal, amplitude))

    def band(self, amplitude: Tensor, weights: Tensor, size: int) -> Tensor:
        """The signal's lag products ``(batch, lag, size)``, as ``weights`` estimate them from ``amplitude``."""
        partners = self.table("partners", amplitude) if self.spec.onesided and not self.is_real else None
        return lag_band(self.spec, amplitude, weights, size, partners)

    def _band_in_segments(self, amplitude: Tensor, weights: Tensor, size: int) -> Tensor:
        """``band`` by overlap-save, which keeps the time linear in the length and the tables small."""
        margin, n_frames = _REACH + self.spec.framing.n_fft, amplitude.shape[-2]
        step, parts = size - 2 * margin, []
        for start in range(0, n_frames, step):
            first = max(start - margin, 0)
            band = self.band(amplitude[:, :, first : start + step + margin], weights, size)
            parts.append(band[..., start - first :][..., :step])
        return torch.cat(parts, -1)

    def _tables(self, n_lags: int, size: int, periodic: bool, reach: int, like: Tensor) -> _Tables:
        """The tables for ``size`` frames, with weights of any given ``reach``. Fixed windows keep the last ones."""
        windows = self.spec.windows
        key = (n_lags, size, reach, like.device, self.eps, self.automatic, self.completion_rounds > 0)
        keep = not windows.learnable and is_concrete(like)
        if keep and self._cache is not None and self._cache[0] == key:
            if is_capturing(like):  # A CUDA graph will read these tables after another length has replaced them here.
                self._captured = (*self._captured, self._cache[1])
            return self._cache[1]

        def build() -> _Tables:
            values = windows.sampled(like.new_empty(0, dtype=torch.float64))
            responses = window_responses(values, n_lags, size, periodic, self.is_real)
            if reach:  # On a grid of its own, so that the weights are the same for every length.
                grid = max(64 * reach, windows.n_fft)
                sharp = self.weights(window_responses(values, n_lags, grid, periodic, self.is_real))
                weights = division.shortened(sharp, grid, responses, size, reach, self.is_real)
            else:
                weights = self.weights(responses)
            trust = (weights * responses).sum(0).real if self.completion_rounds else None
            return _Tables(weights, trust, None if periodic else self._guide(values.detach(), n_lags, size))

        if not keep:
            return build()
        with torch.inference_mode(False):
            tables = build()
        self._cache = (key, tables) if is_concrete(tables.weights) and not is_capturing(like) else self._cache
        return tables

    def _guide(self, windows: Tensor, n_lags: int, size: int) -> Tensor | None:
        """Weights for a band that is wider than ``n_lags``, if one is of use."""
        n_fft = windows.shape[-1]
        wiener = self._gaps[0] == 0 and n_fft <= WIENER_FFT
        wide = min(3 * n_fft // 4 if wiener else n_fft // 2, GUIDE_LAGS)
        if not (self.guided and self.spec.onesided and wide > n_lags):
            return None
        return (wiener_guide if wiener else damped_guide)(windows, wide, size, self.is_real)

    def _warn(self) -> None:
        missing, folded = self._gaps
        coverage.warn_of_gaps(0 if self.completion_rounds and missing < 0.5 else missing, folded, self.eps)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": None, "_captured": ()}

    def extra_repr(self) -> str:
        return f"eps={self.eps:.2g} (from the windows)" if self.automatic else f"eps={self.eps}"
