"""A mel spectrogram, beside torchaudio's InverseMelScale with Griffin-Lim, and librosa's mel_to_audio."""

from collections.abc import Callable
from functools import partial

import librosa
import torch
from common import Clip, estoi_of, excerpt, log_normal, pesq_of, setup, summary, times, wide_band_speech
from torch import Tensor
from torchaudio.functional import resample
from torchaudio.transforms import GriffinLim, InverseMelScale, MelSpectrogram

import torch_stftpr as pr

clips, device = setup(__doc__)
SLANEY = {"norm": "slaney", "mel_scale": "slaney"}
CASES = [  # rate, n_fft, hop, mels, power, the kind of filters
    (16000, 1024, 256, 80, 1, SLANEY),
    (16000, 1024, 256, 80, 2, {}),
    (16000, 400, 160, 80, 2, SLANEY),
    (22050, 1024, 256, 80, 1, SLANEY),
    (24000, 1024, 256, 100, 1, {}),
]
Method = Callable[[Tensor, int], Tensor]


def chain_for(mel: MelSpectrogram, filters: dict[str, str]) -> Method:
    sizes = {"n_fft": mel.n_fft, "hop_length": mel.hop_length, "power": mel.power}
    to_linear = InverseMelScale(mel.n_fft // 2 + 1, mel.n_mels, mel.sample_rate, **filters).to(device)
    return lambda values, length: GriffinLim(length=length, **sizes).to(device)(to_linear(values))


def by_librosa(values: Tensor, length: int) -> Tensor:
    """For the first case only, since its least-squares fit takes minutes for each of the others."""
    settings = {"sr": 16000, "n_fft": 1024, "hop_length": 256, "power": 1, "pad_mode": "reflect"}
    sound = librosa.feature.inverse.mel_to_audio(values.cpu().numpy(), length=length, **settings)
    return torch.from_numpy(sound).to(values)


def at_rate(some: list[Clip], rate: int) -> list[Clip]:
    return [clip._replace(waveform=resample(clip.waveform, clip.rate, rate), rate=rate) for clip in some]


def distance(mel: MelSpectrogram, x: Tensor, y: Tensor) -> float:
    return 20 * float(pr.spectral_convergence(*(mel(signal) ** (1 / mel.power) for signal in (x, y))).log10())


for index, (rate, n_fft, hop, n_mels, power, filters) in enumerate(CASES):
    mel = MelSpectrogram(rate, n_fft, hop_length=hop, n_mels=n_mels, power=power, **filters).to(device)
    everything, speech = at_rate(clips, rate), at_rate(wide_band_speech(clips), rate)
    long = mel(excerpt(clips, 10 * rate))
    ours, chain = pr.MelSpectrogramInversion(mel).to(device), chain_for(mel, filters)
    methods = {"MelSpectrogramInversion": ours, "InverseMelScale + GL-32": chain}
    seconds = times({name: partial(method, long, 10 * rate) for name, method in methods.items()}, rounds=15)
    if index == 0:
        methods["librosa"] = by_librosa
        seconds |= times({"librosa": partial(by_librosa, long, 10 * rate)}, rounds=1, warm_up=False)
    print(f"{rate} Hz, {n_fft}/{hop}, {n_mels} mels, power {power}, {filters.get('norm', 'htk')}")
    for name, method in methods.items():
        sounds = [method(mel(x), len(x)) for _, _, x, _ in speech]
        line = f"PESQ {summary(speech, map(pesq_of, speech, sounds), digits=2)}; "
        line += f"ESTOI {summary(speech, map(estoi_of, speech, sounds), digits=3)}"
        if name != "librosa" and rate == 16000:
            rough = (method(log_normal(0.1 * power)(mel(x)), len(x)) for _, _, x, _ in speech)
            line += f"; PESQ with 10 % noise {summary(speech, map(pesq_of, speech, rough), digits=2)}"
        print(f"  {name:<25}{seconds[name] / seconds['InverseMelScale + GL-32']:5.2f} x the time; {line}")
    gains = [
        distance(mel, x, chain(mel(x), len(x))) - distance(mel, x, ours(mel(x), len(x))) for _, _, x, _ in everything
    ]
    print("  its mel is closer than the chain's by, in dB:", summary(everything, gains))
