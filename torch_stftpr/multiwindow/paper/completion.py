"""Filling in the part of the ambiguity function that no window covers, from the rank-one structure."""

import torch
from torch import Tensor

from ...core.numerics import squared, unit_gain
from ...stft.framing import fit
from .lags import from_spectrum, lag_products, shifts, spectrum
from .readout import read_blocks

_POWER_ITERATIONS = 3


def _band_energy(signal: Tensor, n_lags: int) -> Tensor:
    """The energy of ``signal`` within ``n_lags - 1`` samples of each sample, cyclically."""
    around = shifts(squared(signal), 2 * n_lags - 1).sum(-2)
    return around.roll(n_lags - 1, -1) + 1e-24


def rank_one_fit(band: Tensor, signal: Tensor) -> Tensor:
    """``signal``, moved towards the one whose cyclic lag products are nearest ``band``.

    With every lag present this is the power iteration ``x ← K·x / ‖x‖²``. On a narrower band the norms are local.
    """
    n_lags, size = band.shape[1:]
    lags = torch.arange(n_lags, device=band.device)[:, None]
    behind = (torch.arange(size, device=band.device) - lags[1:]) % size
    rows = torch.cat([band[:, 1:].gather(-1, behind.expand(len(band), -1, -1)).flip(1), band.conj()], 1)
    for _ in range(_POWER_ITERATIONS):
        energy = _band_energy(signal, n_lags)
        signal = (rows * shifts(signal.roll(n_lags - 1, -1), 2 * n_lags - 1)).sum(1) / energy
        signal = signal * (energy / _band_energy(signal, n_lags)) ** 0.25
    return signal


def complete(known: Tensor, trust: Tensor, signal: Tensor, rounds: int, real: bool) -> Tensor:
    """Alternate between filling the gaps from ``signal`` and fitting ``signal`` to the filled band.

    Args:
        known: the measured cyclic lag products ``(batch, lag, time)``, whose spectrum is weighted by ``trust``.
        trust: ``(lag, q)``, from 0 where nothing is known to 1.
        signal: the first estimate ``(batch, time)``.
        rounds: how often to alternate.
        real: whether ``trust`` is one-sided.
    """
    n_lags, size = known.shape[1:]
    gain = unit_gain(signal.abs())
    signal = fit(signal * gain, size)
    known = known * gain.square()[..., None]
    doubt = 1 - trust
    for index in range(rounds):
        fill = from_spectrum(doubt * spectrum(lag_products(signal, n_lags), size, real), size, real)
        band = known + (fill if signal.is_complex() else fill.real)
        if 2 * n_lags <= size and index % 3 == 2:
            # A fit on a narrow band is local, and cannot undo a sign that flipped for all that follows. Reading can.
            signal = read_blocks(band)
        signal = rank_one_fit(band, signal)
    return signal / gain
