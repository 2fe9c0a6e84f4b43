"""A mel spectrogram, beside torchaudio's InverseMelScale with Griffin-Lim, and librosa's mel_to_audio."""

from collections.abc import Callable
from functools import partial

import librosa
import torch
from common import (
    MEL_CASES,
    at_rate,
    click_error,
    estoi_of,
    excerpt,
    heard,
    highest_line,
    log_normal,
    setup,
    summary,
    times,
    tone_swing,
    wide_band_speech,
    work_of,
)
from torch import Tensor
from torchaudio.transforms import GriffinLim, InverseMelScale, MelSpectrogram

import torch_stftpr as pr

clips, device = setup(__doc__)
Method = Callable[[Tensor, int], Tensor]
CHAIN = "InverseMelScale + GL-32"
CONDITIONS = {
    "clean": lambda values, power: values,
    "10 % noise": lambda values, power: log_normal(0.1 * power)(values),
}


def chain_for(mel: MelSpectrogram) -> Method:
    sizes = {"n_fft": mel.n_fft, "hop_length": mel.hop_length, "power": mel.power}
    filters = {"f_max": mel.f_max, "norm": mel.mel_scale.norm, "mel_scale": mel.mel_scale.mel_scale}
    to_linear = InverseMelScale(mel.n_fft // 2 + 1, mel.n_mels, mel.sample_rate, **filters).to(device)
    return lambda values, length: GriffinLim(length=length, **sizes).to(device)(to_linear(values))


def by_librosa(values: Tensor, length: int) -> Tensor:
    """For the first case only, since its least-squares fit takes minutes for each of the others."""
    settings = {"sr": 16000, "n_fft": 1024, "hop_length": 256, "power": 1, "pad_mode": "reflect"}
    sound = librosa.feature.inverse.mel_to_audio(values.cpu().numpy(), length=length, **settings)
    return torch.from_numpy(sound).to(values)


def distance(mel: MelSpectrogram, x: Tensor, y: Tensor) -> float:
    return 20 * float(pr.spectral_convergence(*(mel(signal) ** (1 / mel.power) for signal in (x, y))).log10())


for index, (name, settings) in enumerate(MEL_CASES.items()):
    mel = MelSpectrogram(**settings).to(device)
    rate = mel.sample_rate
    speech = at_rate(wide_band_speech(clips), rate)
    music = at_rate([clip for clip in clips if clip.kind == "music"], rate)
    long = mel(excerpt(clips, 10 * rate))
    methods = {kind.__name__: kind(mel).to(device) for kind in (pr.MelSpectrogramInversion, pr.MelVocoder)}
    methods[CHAIN] = chain_for(mel)
    seconds = times({label: partial(method, long, 10 * rate) for label, method in methods.items()}, rounds=7)
    moved = {label: work_of(method, long, 10 * rate).moved for label, method in methods.items()}
    if index == 0:
        methods["librosa"] = by_librosa
        seconds |= times({"librosa": partial(by_librosa, long, 10 * rate)}, rounds=1, warm_up=False)
    print(name)
    for label, method in methods.items():
        print(f"  {label}: {seconds[label] / seconds[CHAIN]:.2f} x the time of the chain")
        if label in moved:
            print(f"    {moved[label] / moved[CHAIN]:.2f} x its bytes")
        # After the first case, only our methods hear noise.
        count = 1 if label == "librosa" or (index and label == CHAIN) else 2
        for condition, spoil in list(CONDITIONS.items())[:count]:
            torch.manual_seed(0)
            some = speech if label == "librosa" else speech + music
            sounds = [method(spoil(mel(x), mel.power), len(x)) for _, _, x, _ in some]
            line = heard(some, sounds)
            if condition == "clean":
                distances = (distance(mel, clip.waveform, y) for clip, y in zip(some, sounds, strict=True))
                line += f"; ESTOI {summary(speech, map(estoi_of, speech, sounds), digits=3)}"
                line += f"; SC of the mel {summary(some, distances, max)}"
            print(f"    {condition:<12}{line}", flush=True)

for kind in (pr.MelSpectrogramInversion, pr.MelVocoder):
    swings = ", ".join(f"{tone_swing(kind, rate):.1f} dB at {rate} Hz" for rate in (16000, 22050, 44100))
    print(f"{kind.__name__}: a click's SC is {click_error(kind):.1f} dB; a steady tone swings by {swings}")
    few = MelSpectrogram(16000, 512, hop_length=160, n_mels=40)
    print(f"  white noise gets a line of {highest_line(kind(few), few):.1f} dB")
