"""The features that the vocoder's network is given, and the meaning of its outputs."""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.module import TableModule
from ...phase.edges import TAU
from ...stft.framing import fit
from ..bands import Bands
from ..grid import Grid
from ..phase_gradient import local_sums, surrounded
from .network import grid_size
from .short_windows import ShortWindow

# From the features, the context and any mask to the outputs: ``run_network`` with its weights.
Network = Callable[[Tensor, Tensor, Tensor | None], Tensor]

# Added to amplitudes, whose peak is near 1, before their logarithm is taken.
_FLOOR = 1e-5
# The limits of an output that is an exponent.
_EXPONENTS = -6.0, 5.0
# A band of the given mel is raised by at most this factor in amplitude, so that a wrong prediction cannot burst.
_MOST_RAISED = 2.0
# Under a window of a quarter of the length, the bins below this one are too few to hold apart the lowest harmonics.
_LOWEST_QUARTER_BIN = 8


class Direction(NamedTuple):
    """``even + i·odd``: its angle is a phase difference less that of a steady tone, and its size the confidence."""

    even: Tensor
    odd: Tensor


class Prediction(NamedTuple):
    """What the network predicts for a mel. Each part is ``(batch, frame, freq)``, unless it says otherwise."""

    amplitude: Tensor
    time: Direction
    freq: Direction
    powers: list[Tensor]  # (batch, frame, short frame, band), under each short window
    mel: Tensor  # (batch, frame, band): the given one, moved towards that of ``amplitude`` where it seems wrong


def _context(grid: Grid, bands: Bands) -> Tensor:
    """The network's context ``(bin, N_CONTEXT)``: each bin's place among the filters, and the settings."""
    framing = grid.framing
    mean = bands.constant("mean")
    spread = bands.constant("spread")
    band_width = mean.square().sum(0).reciprocal() @ spread
    place = TAU * torch.arange(len(spread), dtype=spread.dtype) @ spread
    is_covered = band_width > 0
    hertz = (torch.arange(len(mean), dtype=spread.dtype) + 2) * bands.sample_rate / framing.n_fft
    ones = torch.ones_like(hertz)
    columns = [
        place.cos() * is_covered,
        place.sin() * is_covered,
        band_width.clamp_min(0.5).log() - 1.3,
        (hertz / 700).log().clamp_max(2.5),
        (ones * grid.width / bands.sample_rate / 0.05).log() * 2.5,
        ones * (bands.power - 1.3),
        ones * (framing.hop_length / grid.width - 0.25) * 10,
        (ones * framing.n_fft / grid.width).log() * 3,
    ]
    return fit(torch.stack(columns), grid_size(len(mean))).T.contiguous()


def _factor(output: Tensor) -> Tensor:
    return output.clamp(*_EXPONENTS).exp()


def _short_powers(short: ShortWindow, power: Tensor, slope: Tensor, output: Tensor) -> Tensor:
    """The band powers of the short frames: those of the long one, tilted by its ``slope`` in time, and corrected.

    The ``output`` at bin ``count·k + j`` corrects bin ``k`` of short frame ``j``.
    """
    count = short.count
    size = power.shape[-1] // count * count
    coarse = F.avg_pool1d(power, count + 1, count, count // 2, count_include_pad=False)[..., : size // count]
    times = (torch.arange(count, dtype=power.dtype, device=power.device)[:, None] - (count - 1) / 2) / count
    correction = output[..., :size].unflatten(-1, (-1, count)).mT
    exponent = torch.addcmul(correction, slope[:, :, None, :size:count], times)
    return short.band_powers(coarse[:, :, None] * _factor(exponent).square())


class Predictor(TableModule):
    """The tables with which the network serves one window and one filterbank."""

    def __init__(self, grid: Grid, bands: Bands) -> None:
        super().__init__()
        with torch.device("cpu"):
            self.register_table("context", _context(grid, bands))
        self.half_window = ShortWindow(grid, 2, 0)
        self.quarter_window = ShortWindow(grid, 4, _LOWEST_QUARTER_BIN)

    def short_windows(self) -> list[ShortWindow]:
        """The short windows, in the order of ``Prediction.powers``."""
        return [self.half_window, self.quarter_window]

    def forward(self, grid: Grid, bands: Bands, network: Network, mel: Tensor, mask: Tensor | None) -> Prediction:
        """The ``network``'s prediction for a positive ``mel`` ``(batch, frame, band)`` whose peak is near 1."""
        guess = bands.unmixed(mel, mask)
        plain = (bands.per_bin(mel) + _FLOOR**bands.power) ** (1 / bands.power)

        # The level around each bin, and its slope in time.
        nearby = F.avg_pool1d(surrounded(plain, mask), 5, 1)
        before = nearby[:, 1:-3]
        now = nearby[:, 2:-2]
        after = nearby[:, 3:-1]
        level = (before + after).add_(now, alpha=2) / 4
        slope = (after / before).log().clamp(-6, 6) / 2
        # The differences that MelSolver would estimate.
        sums = local_sums(guess, grid.table("kernel", mel), mask).unbind(1)
        estimates = [8 * sums[part] / sums[total] for part, total in ((0, 2), (1, 2), (3, 5), (4, 5))]
        detail = (guess + _FLOOR) / level
        levels = [detail.log(), detail - 1, (plain / level).log() * 1.5, level.log() * 0.4 + 1.6, slope]

        context = self.table("context", mel)
        features = torch.stack([fit(feature, context.shape[0]) for feature in levels + estimates], -1)
        outputs = fit(network(features, context, mask), guess.shape[-1]).unbind(2)

        amplitude = guess * _factor(outputs[0])
        time_confidence = _factor(outputs[1])
        freq_confidence = _factor(outputs[2])
        time = Direction((estimates[0] + outputs[3]) * time_confidence, (estimates[1] + outputs[4]) * time_confidence)
        freq = Direction((estimates[2] + outputs[5]) * freq_confidence, (estimates[3] + outputs[6]) * freq_confidence)
        power = amplitude.detach().square()
        powers = [_short_powers(short, power, slope, outputs[7 + i]) for i, short in enumerate(self.short_windows())]
        doubt = bands.per_band(outputs[9]).sigmoid()
        own_mel = bands.per_band(amplitude.detach() ** bands.power)
        change = (own_mel / mel + _FLOOR).clamp_max(_MOST_RAISED**bands.power)
        amplitude = amplitude if mask is None else amplitude * mask
        return Prediction(amplitude, time, freq, powers, mel * change**doubt)
