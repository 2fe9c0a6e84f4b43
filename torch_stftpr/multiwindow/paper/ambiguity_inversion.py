"""What the inversions at hop 1 share: their settings, and the order of the steps."""

from functools import partial

import torch
from torch import Tensor

from ...core import checks
from ...core.numerics import cast_like
from ...core.runtime import in_blocks, is_concrete, on_host
from ...core.warning import CoverageWarning, warn
from ...stft.batch import Batch
from ...stft.measurement import STFTMagnitude
from ..inversion import Inversion, mirror_windows
from . import coverage
from .completion import complete
from .lags import lag_band
from .readout import read_blocks, read_guide, read_periodic
from .tables import MARGIN, Cache, Division, Route, Tables, choose_route
from .tuned import HopOneTuning


def has_every_shift(spec: STFTMagnitude) -> bool:
    """Whether ``spec`` holds what the ambiguity relation needs: a frame for every shift that touches the signal."""
    return spec.windows.is_dense and spec.framing.pad_mode in ("full", "circular")


class AmbiguityInversion(Inversion):
    """Divide the measured ambiguity function by the windows', then read the signal out. Works in double precision.

    By default the threshold ``eps`` comes from the windows: only the lags that they cover strongly are read, and under
    noise a wider band guides the signs. A given ``eps`` selects the paper's rule to the letter.
    """

    completion_rounds = 0
    tuning = HopOneTuning()
    jumps = False  # whether the weights jump from one window to another
    always_guided = False  # or only by default, since the paper's rule has no guide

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
        self._cache = Cache()
        self.eps = eps
        if spec.framing.pad_mode != "circular":
            self._warn()
        self.pickle_as(spec=spec, eps=eps)

    @property
    def eps(self) -> float:
        """The threshold in use. Setting a number selects the paper's rule with it, and None the default."""
        return self._eps

    @eps.setter
    def eps(self, value: float | None) -> None:
        self._eps = coverage.EPS if value is None else checks.positive("eps", value)
        self.automatic = value is None
        self._choose_lags()

    @property
    def n_lags(self) -> int:
        """How many lags are read."""
        return self._lags.n_lags

    def _choose_lags(self) -> None:
        if self.automatic:
            self._eps = coverage.EPS
        # Completion works best from all that is known, however weakly.
        noise_limit = self.tuning.noise_limit if self.automatic and not self.completion_rounds else None
        self._lags = coverage.usable_lags(self.spec.windows.snapshot(), self.weights, self._eps, noise_limit)
        # A periodic signal may need every lag, and learnable windows move, so neither can afford a higher threshold.
        if self.spec.framing.pad_mode != "circular" and not self.spec.windows.learnable:
            self._eps = self._lags.threshold

    def weights(self, responses: Tensor) -> Tensor:
        """The weights of this algorithm for window responses ``(window, ...)``."""
        raise NotImplementedError

    def recover(self, amplitude: Tensor, batch: Batch | None = None) -> Tensor:
        windows = self.spec.windows
        eager = is_concrete(amplitude)
        if windows.learnable and eager:
            self._choose_lags()
        route = choose_route(self.spec.framing, amplitude.shape[-2], self._lags, self.jumps, self.automatic)
        if self.spec.framing.pad_mode == "circular" and not route.periodic and eager:
            self._warn()
        samples = windows.sampled(amplitude.new_empty(0, dtype=torch.float64))
        settings = self.eps, self.automatic, self.completion_rounds > 0
        cache = self._cache if eager and not windows.learnable else None
        tables = Tables(samples, route, self.is_real, self.weights, settings, self.tuning, cache)
        division = tables.division(with_trust=self.completion_rounds > 0)
        return in_blocks(partial(self._solve, tables, division), amplitude)

    def _solve(self, tables: Tables, division: Division, amplitude: Tensor) -> Tensor:
        """The method: divide to get a band of lag products, read the signal from it, and complete that."""
        length = self.spec.framing.output_length(amplitude.shape[-2], None)
        band = self._filtered(amplitude, division.weights, tables.route)
        if tables.route.periodic:
            signal = read_periodic(band)
        else:
            is_guided = self.automatic or self.always_guided
            guide = partial(self._guide, tables, division, amplitude)
            signal = read_blocks(band[..., :length], guide if is_guided else None)
        if division.trust is not None:
            signal = complete(band, division.trust, signal, self.completion_rounds, self.is_real)
        return self.spec.framing.pad(cast_like(signal[:, :length], amplitude))

    def _guide(
        self, tables: Tables, division: Division, amplitude: Tensor, doubtful: Tensor, mismatch: Tensor
    ) -> Tensor | None:
        """An approximate signal that guides the signs, or None if no sign is ``doubtful``."""
        if on_host(doubtful) and not doubtful.any():  # A GPU would wait for that answer.
            return None
        weights = tables.guide(division.weights, mismatch, has_gaps=self._lags.missing > 0)
        if weights is None:
            return None
        band = self._filtered(amplitude.detach(), weights, tables.route)
        length = self.spec.framing.output_length(amplitude.shape[-2], None)
        return read_guide(band[..., :length], self.tuning.mending_rounds)

    def band(self, amplitude: Tensor, weights: Tensor, size: int) -> Tensor:
        """The signal's lag products ``(batch, lag, size)``, as ``weights`` estimate them from ``amplitude``."""
        partners = self.table("partners", amplitude) if self.spec.onesided and not self.is_real else None
        return lag_band(self.spec, amplitude, weights, size, partners)

    def _filtered(self, amplitude: Tensor, weights: Tensor, route: Route) -> Tensor:
        """``band``, whole or by overlap-save, which keeps the time linear in the length and the tables small."""
        if not route.segmented:
            return self.band(amplitude, weights, route.size)
        margin = MARGIN + self.spec.framing.n_fft
        step = route.size - 2 * margin
        parts = []
        for start in range(0, amplitude.shape[-2], step):
            first = max(start - margin, 0)
            band = self.band(amplitude[:, :, first : start + step + margin], weights, route.size)
            parts.append(band[..., start - first :][..., :step])
        return torch.cat(parts, -1)

    @property
    def gaps(self) -> str:
        """What the windows leave undetermined, and what to change; or else nothing."""
        is_filled = self.completion_rounds > 0 and self._lags.missing < 0.5
        return coverage.gaps(0 if is_filled else self._lags.missing, self._lags.folded, self.eps)

    def _warn(self) -> None:
        if self.gaps:
            warn(self.gaps, CoverageWarning)

    def extra_repr(self) -> str:
        return f"eps={self.eps:.2g} (from the windows)" if self.automatic else f"eps={self.eps}"
