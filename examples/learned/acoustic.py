"""A stand-in for the acoustic model of a speech synthesiser, to learn what a regression does to a mel.

It is told a coarse envelope and the pitch, and predicts the log mel. So it keeps what can be predicted, such as the low
harmonics, and loses what cannot: the texture of noise, the high harmonics and the exact onsets.
"""

from collections.abc import Sequence

import lightning as L
import torch
import torch.nn.functional as F
import torchaudio
from torch import Tensor, nn
from torch.utils.data import DataLoader

RATE = 22050
MEL = torchaudio.transforms.MelSpectrogram(
    RATE, 1024, hop_length=256, n_mels=80, f_max=8000, power=1, norm="slaney", mel_scale="slaney"
)
# The envelope keeps this many cepstral terms, and is averaged over this many frames.
_TERMS = 24
_POOLED = 3
# The candidates for the pitch, in Hz.
_PITCHES = torch.logspace(1.8, 2.7, 240)
# The frames of a training example.
_CROP = 24


def log_mel(waveform: Tensor) -> Tensor:
    """``(band, frame)``, as speech synthesis has it."""
    return MEL(waveform).clamp_min(1e-5).log()


def _envelope(values: Tensor) -> Tensor:
    basis = torchaudio.functional.create_dct(_TERMS, MEL.n_mels, "ortho")
    return basis @ (basis.T @ values)


def _ripples() -> Tensor:
    """``(band, pitch)``: what the harmonics of each pitch add to a log mel's envelope."""
    bins = torch.arange(MEL.n_fft // 2 + 1)[:, None]
    spacing = _PITCHES * MEL.n_fft / RATE
    distance = bins - (bins / spacing).round().clamp_min(1) * spacing
    combs = MEL.mel_scale(0.03 + (-distance.square() / 1.6).exp()).log()
    return combs - _envelope(combs)


def conditions(values: Tensor) -> Tensor:
    """What the model is told of a log mel, ``(3, band, frame)``: its envelope, its pitch's ripple, and each band."""
    envelope = _envelope(values)
    ripples = _ripples()
    low = slice(0, MEL.n_mels // 2)
    likeness = F.normalize(ripples[low], dim=0).T @ F.normalize((values - envelope)[low], dim=0)
    best, pitch = likeness.max(0)
    coarse = F.avg_pool1d(envelope, _POOLED, ceil_mode=True).repeat_interleave(_POOLED, 1)[:, : values.shape[1]]
    bands = torch.linspace(-1, 1, MEL.n_mels)[:, None].expand_as(values)
    return torch.stack([coarse, ripples[:, pitch] * (best > 0.6), bands])


class AcousticModel(L.LightningModule):
    """A few convolutions, trained on the mean absolute error."""

    def __init__(self, width: int = 16, learning_rate: float = 8e-3) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.first = nn.Conv2d(4, width, 5, padding=2, padding_mode="replicate")
        self.blocks = nn.ModuleList(nn.Conv2d(width, width, 3, padding=1) for _ in range(3))
        self.last = nn.Conv2d(width, 1, 3, padding=1)

    def forward(self, told: Tensor) -> Tensor:
        envelope = told[:, :1]
        contrast = envelope - F.avg_pool2d(envelope, 7, 1, 3, count_include_pad=False)
        hidden = self.first(torch.cat([envelope / 3 + 2, 2 * contrast, told[:, 1:]], 1))
        for block in self.blocks:
            hidden = hidden + block(F.silu(hidden))
        return (envelope + self.last(hidden))[:, 0]

    def training_step(self, batch: Tensor) -> Tensor:
        return F.l1_loss(self(batch[:, :-1]), batch[:, -1])

    def configure_optimizers(self) -> dict:
        optimiser = torch.optim.Adam(self.parameters())
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, self.hparams.learning_rate, self.trainer.max_steps)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    @torch.no_grad()
    def predicted(self, waveform: Tensor) -> Tensor:
        """The log mel that it predicts for a ``waveform`` at ``RATE``."""
        return self(conditions(log_mel(waveform))[None])[0]


def trained(speech: Sequence[tuple[Tensor, int]], steps: int = 1200) -> AcousticModel:
    """The model after training on waveforms with their rates. Each is played at three speeds, as if by three voices."""
    L.seed_everything(0, verbose=False)
    sounds = [
        torchaudio.functional.resample(x, rate, RATE * tenths // 10) for x, rate in speech for tenths in (8, 10, 14)
    ]
    examples = torch.cat([torch.cat([conditions(values), values[None]]) for values in map(log_mel, sounds)], -1)
    crops = examples.unfold(-1, _CROP, _CROP // 4).movedim(2, 0)
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    model = AcousticModel()
    L.Trainer(accelerator="cpu", max_steps=steps, **quiet).fit(model, DataLoader(crops, 6, shuffle=True))
    return model.eval()


def texture(values: Tensor) -> float:
    """How rough the upper half of a log mel is: the median size of its second difference in both band and time.

    Values at the floor, or 70 dB below the peak, are left out.
    """
    upper = values[len(values) // 2 :]
    is_heard = upper[1:-1, 1:-1] > max(values.max() - 8, values.min() + 0.1)
    return float(upper.diff(2, 0).diff(2, 1).abs()[is_heard].median())
