"""A torchaudio chain that keeps the waveform: ordinary mel features, and the way back, from one measurement."""

import torch
import torchaudio

import torch_stftpr as pr
from torch_stftpr.signals import synthetic_voice

waveform = synthetic_voice(96000, 48000, generator=torch.Generator().manual_seed(0))

resample = torchaudio.transforms.Resample(48000, 16000)
spec = pr.STFTMagnitude(pr.PolarizedWindows(512, 128), power=2)
power = torch.nn.Sequential(resample, spec)(waveform)

# Window 0 is torchaudio's own spectrogram.
to_mel = torch.nn.Sequential(
    torchaudio.transforms.MelScale(64, 16000, n_stft=257), torchaudio.transforms.AmplitudeToDB()
)
features = to_mel(power[0])

restored = pr.InverseSTFTMagnitude(spec)(power, length=32000)
error = pr.relative_error(resample(waveform), restored)
print(f"features {tuple(features.shape)}, waveform back with a relative error of {error:.1e}")
