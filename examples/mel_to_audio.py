"""From a mel spectrogram to sound."""

import torch
import torchaudio

import torch_stftpr as pr
from torch_stftpr.signals import synthetic_voice

waveform = synthetic_voice(32000, generator=torch.Generator().manual_seed(0))
to_mel = torchaudio.transforms.MelSpectrogram(16000, n_fft=1024, hop_length=256, n_mels=80)
mel = to_mel(waveform)

sound = pr.MelSpectrogramInversion(to_mel)(mel, length=32000)
error = pr.spectral_convergence(mel.sqrt(), to_mel(sound).sqrt())
print(f"the sound has the mel spectrogram with a relative error of {error:.1e}")
