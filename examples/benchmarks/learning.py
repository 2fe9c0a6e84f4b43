"""Whether a gradient is of use: a model must learn by it. The tests use this too."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
import torchaudio.transforms as T
from torch import Tensor


def error_left(measure: Callable, invert: Callable, x: Tensor, decibels: bool = False) -> float:
    """Adam learns to undo a smooth gain on the features, by a loss on the sound. Returns the share that is left."""
    judge, values = T.Spectrogram(512, hop_length=128, power=1).to(x.device), measure(x).detach()
    target = (judge(x) + 1e-3).log()
    wrong = 0.7 * torch.randn(1, 1, 6, 4, generator=torch.Generator().manual_seed(0)).to(x.device)
    first, optimiser = float(wrong.norm()), torch.optim.Adam([wrong.requires_grad_()], 0.05)
    for _ in range(60):
        gain = F.interpolate(wrong, values.shape[-2:], mode="bilinear")[0, 0]
        power = getattr(measure, "power", 2)
        sound = invert(values + 8.686 * gain if decibels else values * (power * gain).exp(), x.shape[-1])
        optimiser.zero_grad()
        ((judge(sound) + 1e-3).log() - target).square().mean().backward()
        optimiser.step()
    return float(wrong.detach().norm()) / first
