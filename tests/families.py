"""Small measurements with their inversions. A family added here gets every test of ``test_layer.py``."""

from typing import NamedTuple

import torch
import torchaudio.transforms as T
from torch import nn

import torch_stftpr as pr
from torch_stftpr.core.module import TableModule
from torch_stftpr.solvers.vocoder.noise_restoration import NoiseRestoration
from torch_stftpr.solvers.vocoder.post_filter import PostFilter
from torch_stftpr.solvers.vocoder.tuned import NOISE

FILTERBANK = (1 - (torch.arange(17.0) - torch.linspace(1, 15, 12)[:, None]).abs() / 1.5).clamp_min(0).double()
LOW_FILTERBANK = (1 - (torch.arange(17.0) - torch.linspace(1, 10.7, 12)[:, None]).abs() / 1.5).clamp_min(0).double()


class FirstChannel(nn.Module):
    """An ordinary spectrogram, with the interface of STFTMagnitude."""

    def __init__(self, power):
        super().__init__()
        self.spec = pr.STFTMagnitude(pr.PolarizedWindows(32, 8), power=power)

    def forward(self, waveform, lengths=None):
        return self.spec(waveform, lengths=lengths)[..., 0, :, :]


class Mel(TableModule):
    """Twelve mel bands, with the same interface. At this rate the window is long enough for the harmonic prior."""

    filterbank = FILTERBANK

    def __init__(self, power):
        super().__init__()
        self.first = FirstChannel(power)
        self.register_table("bands", self.filterbank)

    def forward(self, waveform, lengths=None):
        spectrogram = self.first(waveform, lengths)
        return (spectrogram[..., None, :, :] * self.table("bands", spectrogram)[..., None]).sum(-2)


class LowMel(Mel):
    filterbank = LOW_FILTERBANK


class EmphasisedMel(Mel):
    def forward(self, waveform, lengths=None):
        signal = waveform.float() if waveform.element_size() < 4 else waveform
        return super().forward(signal - 0.5 * nn.functional.pad(signal, (1, -1)), lengths)


def hermite(hop=1):
    return pr.HermiteWindows([0, 3, 6, 9] if hop == 1 else [0, 1, 2], 36, hop)


def learnable(hop=1, dtype=torch.float32):
    return pr.CustomWindows(hermite(hop)().to(dtype), hop, learnable=True)


class Family(NamedTuple):
    windows: object
    inversion: object
    snr: float | None = None  # that white noise comes back with, where the inversion is exact
    traces: bool = True  # has fixed shapes, and never reads from the device
    onesided: bool = True
    measurement: type = FirstChannel  # where there are no windows
    holds_phase: bool = False  # so that its gradient is not the derivative
    unseen: float = 1e-3  # the share of its energy that lies in no filter, and so has no gradient

    def build(self, power=1.0):
        if self.windows is None:
            return self.measurement(power), self.inversion(power)
        spec = pr.STFTMagnitude(self.windows(), power=power, onesided=self.onesided)
        return spec, self.inversion(spec)


def auto(**options):
    return lambda spec: pr.InverseSTFTMagnitude(spec, **options)


def spectrogram(synchronisation):
    return lambda power: pr.SpectrogramInversion(32, 2, None, 8, power=power, synchronisation=synchronisation)


def mel(power):
    return pr.MelSpectrogramInversion.from_filterbank(FILTERBANK, 800, 32, 8, power=power, n_iter=3)


def vocoder(power):
    return pr.MelVocoder.from_filterbank(FILTERBANK, 800, 32, 8, power=power)


def finished_vocoder(power):
    """The noise is given back at these low frequencies too, and whatever the mel."""
    invert = pr.MelVocoder.from_filterbank(LOW_FILTERBANK, 800, 32, 8, power=power, full_band=True, predicted=True)
    always = NOISE._replace(seconds=0.01, lowest=50, whole=200, shut=-2, open=-1)
    noise = NoiseRestoration(invert.solver.grid, invert.solver.bands, always)
    invert.post_filter = PostFilter(noise, invert.post_filter.high_band)
    return invert


def chain(power):
    with torch.device("cpu"):
        bands = T.MelScale(1, 800, n_stft=17)
        bands.fb = FILTERBANK.T
        front = nn.Sequential(T.Preemphasis(0.5), T.Spectrogram(32, hop_length=8, power=power), bands)
    return pr.inverse_of(front, n_iter=2)


class Knowing(nn.Module):
    """A user's model that calls a layer with all it can know: a reference and lost values, or a mixture."""

    def __init__(self, name, separates=False):
        super().__init__()
        self.measure, invert = FAMILIES[name].build()
        self.invert = pr.SourceInversion(invert, 2) if separates else invert
        self.separates = separates

    def forward(self, x):
        if self.separates:
            return self.invert(self.measure(torch.stack([x, x.flip(-1)], -2)), x + x.flip(-1))
        values = self.measure(x)
        missing = torch.arange(values.shape[-1], device=x.device) == 3
        return self.invert(values, reference=x + 0.1 * x.flip(-1), missing=missing)


KNOWING = [("spectrogram", False), ("mel", False), ("vocoder", False), ("chain", False), ("spectrogram", True)]
FAMILIES = {
    "polarized": Family(lambda: pr.PolarizedWindows(32, 8), auto(), 100),
    "polarized two-sided": Family(lambda: pr.PolarizedWindows(15, 6), auto(), 100, onesided=False),
    "polarized refined": Family(lambda: pr.PolarizedWindows(32, 8), auto(n_iter=2), 100),
    "polarized robust": Family(lambda: pr.PolarizedWindows(16, 4), auto(robust=True), 100),
    "polarized robust refined": Family(lambda: pr.PolarizedWindows(16, 4), auto(robust=True, n_iter=1), 100),
    "summed": Family(lambda: pr.FractionalGaussWindows(6, 4, 32, dt=0.25), pr.SummedInversion, 70),
    "partitioned": Family(hermite, pr.PartitionedInversion, 60),
    "least squares": Family(hermite, auto(), 70),
    "least squares two-sided": Family(hermite, auto(), 70, onesided=False),
    "completed": Family(hermite, lambda spec: pr.LeastSquaresInversion(spec, completion_rounds=1), 70),
    "learnable": Family(learnable, auto(), 70),
    "lattice": Family(lambda: pr.FractionalGaussWindows(3, 2, 32, 2), auto()),
    "lattice refined": Family(lambda: hermite(2), auto(n_iter=1)),
    "lattice robust refined": Family(lambda: hermite(2), auto(n_iter=2, robust=True)),
    "lattice learnable": Family(lambda: learnable(2), auto()),
    "spectrogram": Family(None, spectrogram("adaptive"), traces=False),
    "spectrogram pyramid": Family(None, spectrogram("pyramid")),
    "mel": Family(None, mel, measurement=Mel),
    "vocoder": Family(None, vocoder, measurement=Mel, holds_phase=True),
    "vocoder with its options": Family(None, finished_vocoder, measurement=LowMel, holds_phase=True, unseen=0.06),
    "chain": Family(None, chain, measurement=EmphasisedMel),
}
