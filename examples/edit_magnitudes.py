"""Apply a smooth mask to the magnitudes, and turn them back into sound."""

import torch

import torch_stftpr as pr
from torch_stftpr.signals import synthetic_voice

waveform = synthetic_voice(32000, generator=torch.Generator().manual_seed(0))
spec = pr.STFTMagnitude(pr.PolarizedWindows(512, 128))
magnitude = spec(waveform)

# A gentle low-pass whose edge moves from 500 Hz to 3 kHz. All five windows get the same mask.
frequency = torch.linspace(0, 8000, 257)[:, None]
mask = torch.sigmoid((torch.linspace(500, 3000, magnitude.shape[-1]) - frequency) / 500)

edited = pr.InverseSTFTMagnitude(spec, n_iter=8)(mask * magnitude, length=32000)
error = pr.spectral_convergence(mask * magnitude[0], spec(edited)[0])
print(f"the sound has the edited spectrogram with a relative error of {error:.1e}")
