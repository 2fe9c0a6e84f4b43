"""Find the windows of ``FractionalGaussWindows.for_audio`` and ``HermiteWindows.for_audio``.

Every family of a grid first inverts the short excerpts in which a sign is most easily lost. The best of them then
invert whole clips under the paper's noise, and are ranked by the clips that they lose, and then by their median SNR.
"""

import warnings
from collections.abc import Iterator
from itertools import product
from statistics import median

import torch
from trials import common, flipped_excerpts, setup, steepest

import torch_stftpr as pr

# The most magnitudes for each sample of the signal.
MOST_GAUSS = 450
MOST_HERMITE = 170
FINALISTS = 8
NOISES = (0.05, 0.1)
# The excerpts get more noise than the clips, since otherwise too few lose a sign to rank the families by.
EXCERPT_NOISE = 0.2
# A family must return clean excerpts with this median SNR, in dB. Less means that the frame cuts its windows short.
CLEAN = 140


def gauss_grid() -> Iterator[tuple]:
    for n_fft, dilation, dt in product((32, 40, 48, 64), (6, 10, 15, 22, 32), (0.28, 0.32, 0.36, 0.42, 0.5)):
        most = MOST_GAUSS // (n_fft // 2 + 1)
        for count in (most, 3 * most // 4):
            yield (count, dilation, n_fft), dt


def hermite_grid() -> Iterator[tuple]:
    for n_fft, top, stretch in product((32, 40, 48, 54, 64, 80), (6, 9, 12, 16, 20, 26), (1.2, 1.35, 1.5, 1.65)):
        count = min(MOST_HERMITE // (n_fft // 2 + 1), top + 1)
        for bend in (1, 1.5):  # The degrees are evenly spaced, or closer near 0.
            degrees = sorted({round(top * (j / (count - 1)) ** bend) for j in range(count)})
            yield (degrees, n_fft), round(stretch / n_fft**0.5, 3)


def covering(kind: type, family: type, grid: Iterator[tuple]) -> Iterator[torch.nn.Module]:
    """The inversions of those families that fit their frame and leave no gap."""
    for sizes, dt in grid:
        try:
            invert = kind(pr.STFTMagnitude(family(*sizes, dt=dt)))
        except ValueError:
            continue
        if not invert.gaps:
            yield invert


def on_excerpts(invert: torch.nn.Module) -> tuple[bool, int, float]:
    """Lower is better: whether it is inexact without noise, the signs that it loses, and minus its median SNR."""
    is_inexact = flipped_excerpts(invert, excerpts[::8], 0)[1] < CLEAN
    lost, snr = flipped_excerpts(invert, excerpts, EXCERPT_NOISE)
    print(f"  {invert.spec.windows}: {lost} lost, {snr:.1f} dB{', inexact' * is_inexact}", flush=True)
    return is_inexact, lost, -snr


def on_clips(invert: torch.nn.Module) -> tuple[float, ...]:
    """Lower is better: the clips that it loses at each noise, and minus its median SNR."""
    torch.manual_seed(0)
    ways = [common.through(invert, common.multiplicative(level)) for level in NOISES]
    snrs = [[common.snr(clip.waveform, way(clip.waveform)) for clip in clips] for way in ways]
    lost = [sum(value < common.LOST for value in row) for row in snrs]
    cells = [f"{count} lost, {median(row):.1f} dB" for count, row in zip(lost, snrs, strict=True)]
    print(f"  {invert.spec.windows}: {'; '.join(cells)}", flush=True)
    return *lost, -median(snrs[0])


trials = setup(__doc__)
warnings.simplefilter("ignore", pr.CoverageWarning)
clips = common.shortened(trials.clips, 2000 if trials.is_toy else 64000)
excerpts = torch.cat([steepest(clip.waveform) for clip in clips])
for search in (
    (pr.PartitionedInversion, pr.HermiteWindows, hermite_grid()),
    (pr.SummedInversion, pr.FractionalGaussWindows, gauss_grid()),
):
    print(f"{len(excerpts)} excerpts at {EXCERPT_NOISE:.0%} noise")
    finalists = sorted(trials.some(covering(*search)), key=on_excerpts)[:FINALISTS]
    print(f"{len(clips)} clips at {NOISES[0]:.0%} and {NOISES[1]:.0%} noise")
    print("The best:", min(finalists, key=on_clips).spec.windows)
