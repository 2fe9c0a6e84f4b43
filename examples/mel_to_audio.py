"""From a mel spectrogram to sound, with SpectrogramInversion where GriffinLim would stand."""

import torch
from torchaudio import transforms

import torch_stftpr as pr
from torch_stftpr.signals import synthetic_voice

waveform = synthetic_voice(32000, generator=torch.Generator().manual_seed(0))
to_mel = transforms.MelSpectrogram(16000, n_fft=1024, hop_length=256, n_mels=80)
mel = to_mel(waveform)

to_audio = torch.nn.Sequential(
    transforms.InverseMelScale(n_stft=513, n_mels=80, sample_rate=16000),
    pr.SpectrogramInversion(n_fft=1024, hop_length=256),
)
error = pr.spectral_convergence(mel.sqrt(), to_mel(to_audio(mel)).sqrt())
print(f"the sound has the mel spectrogram with a relative error of {error:.1e}")
