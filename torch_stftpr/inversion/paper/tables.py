"""The weights of the division and of the guide, and the cache that keeps them from one call to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..._numerics import squared
from ..._runtime import is_capturing, is_concrete, on_host
from . import division
from .guide import WIENER_FFT, damped_guide, nearest_design, wiener_guide
from .lags import Filters, window_responses
from .route import Route
from .tuned import HopOneTuning

Table = TypeVar("Table")


class Cache:
    """The last table of each name. Threads may share it, and a copy or a pickle of it is empty."""

    def __init__(self) -> None:
        self.entries: dict[str, tuple[object, Any]] = {}
        self.captured: list[Any] = []

    def get(self, name: str, key: object, build: Callable[[], Table], like: Tensor) -> Table:
        """The table that was built for ``key`` and the device of ``like``, or else a new one."""
        key = key, like.device
        last_key, table = self.entries.get(name, (None, None))  # Read once, since another thread may replace it.
        if last_key != key:
            with torch.inference_mode(False):
                table = build()
            if not is_capturing(like) and is_concrete(like.new_empty(0)):
                self.entries[name] = key, table
        elif is_capturing(like):  # A CUDA graph will read it after another length has replaced it here.
            self.captured.append(table)
        return table

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cache, ()


class Division(NamedTuple):
    """What undoes the windows' blur."""

    weights: Tensor  # (window or 1, lag, q)
    trust: Tensor | None  # (lag, q): Σ_j W_j·C_j, how much of each point is measured. Only completion needs it


@dataclass
class Tables:
    """The tables of one call. Each is built when it is first asked for."""

    windows: Tensor  # (window, n_fft), in double precision
    route: Route
    real: bool  # whether the lag products of both the windows and the signal are real
    rule: Callable[[Tensor], Tensor]  # from the windows' responses to the weights of the division
    settings: object  # all that the rule depends on
    tuning: HopOneTuning
    cache: Cache | None  # where to keep the tables, unless the windows can change

    def _kept(self, name: str, key: object, build: Callable[[], Table]) -> Table:
        return build() if self.cache is None else self.cache.get(name, key, build, self.windows)

    def _responses(self, size: int) -> Tensor:
        return window_responses(self.windows, self.route.n_lags, size, self.route.periodic, self.real)

    def division(self, with_trust: bool) -> Division:
        """The weights that the rule gives with its present settings."""
        return self._kept("division", (self.route, self.settings, with_trust), partial(self._division, with_trust))

    def _division(self, with_trust: bool) -> Division:
        route = self.route
        responses = self._responses(route.size)
        if route.reach:
            filters = self._kept("blended", (route.n_lags, route.reach, self.settings), self._blended)
            weights = division.made_exact(filters.response(route.size, self.real), responses)
        else:
            weights = self.rule(responses)
        return Division(weights, (weights * responses).sum(0).real if with_trust else None)

    def _blended(self) -> Filters:
        """On a grid of their own, so that they are the same for every length."""
        grid = max(64 * self.route.reach, self.windows.shape[-1])
        return division.shortened(self.rule(self._responses(grid)), grid, self.route.reach, self.real)

    def guide(self, weights: Tensor, mismatch: Tensor, has_gaps: bool) -> Tensor | None:
        """Weights for a band that is wider than the route's, if these windows give one.

        They suit the noise of each item, whose blocks showed this ``mismatch`` after the division by ``weights``.
        """
        windows = self.windows.detach()
        n_windows, n_fft = windows.shape
        size = self.route.size
        tuning = self.tuning
        by_filters = not has_gaps and n_fft <= WIENER_FFT
        n_lags = min(3 * n_fft // 4 if by_filters else n_fft // 2, tuning.guide_lags)
        if n_lags <= self.route.n_lags:
            return None
        if not by_filters:
            damped = partial(damped_guide, windows, n_lags, size, self.real, tuning.damping)
            return self._kept("damped guide", (size, tuning), damped)
        amplification = (squared(weights.detach()).mean() * n_windows).sqrt()
        design = nearest_design(tuning.noise_per_mismatch * mismatch / amplification, tuning)
        designs = self._kept("guide's taps", tuning, partial(wiener_guide, windows, n_lags, tuning))
        response = partial(Filters(designs.taps.index_select(1, design), designs.delays).response, size, self.real)
        return self._kept("guide", (size, tuning, design.tolist()), response) if on_host(design) else response()
