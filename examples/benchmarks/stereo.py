"""How the side of two channels comes back against their mid. The channels are mixed from pairs of the speech clips."""

from functools import partial

import torch
from common import setup, summary, wide_band_speech
from torch import Tensor
from torchaudio.transforms import MelSpectrogram

import torch_stftpr as pr

MIXES = {
    "two voices, panned apart": lambda a, b: torch.stack([a + 0.4 * b, 0.7 * a + 0.6 * b]),
    "a voice in noise, correlation 0.99": lambda a, b: a + 0.1 * torch.randn(2, len(a), device=a.device),
    "a second voice in opposite phase, at -10 dB": lambda a, b: torch.stack([a + 0.3 * b, a - 0.3 * b]),
}


def side_over_mid(x: Tensor) -> float:
    return 20 * float(((x[0] - x[1]).norm() / (x[0] + x[1]).norm()).log10())


clips, device = setup(__doc__)
speech = [clip for clip in wide_band_speech(clips) if len(clip.waveform) >= 32000][::2]
voices = [clip.waveform[:32000] / clip.waveform[:32000].std() for clip in speech]
mel = MelSpectrogram(16000, 1024, hop_length=256, n_mels=80).to(device)
methods = {
    "spectrogram, without stereo": (mel.spectrogram, pr.SpectrogramInversion(1024, hop_length=256)),
    "spectrogram": (mel.spectrogram, pr.SpectrogramInversion(1024, hop_length=256, stereo=True)),
    "mel": (mel, pr.MelSpectrogramInversion(mel, stereo=True)),
    "vocoder": (mel, pr.MelVocoder(mel, stereo=True)),
}
for name, mix in MIXES.items():
    signals = [mix(voice, voices[index - 3]) for index, voice in enumerate(voices)]
    print(f"{name}: truly {summary(speech, map(side_over_mid, signals))} dB. The error in dB:")
    for label, (measure, invert) in methods.items():
        errors = (side_over_mid(invert(measure(x))) - side_over_mid(x) for x in signals)
        print(f"  {label:<30}{summary(speech, errors, partial(max, key=abs))}")
