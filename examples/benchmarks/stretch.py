"""Speed and pitch, beside torchaudio, librosa, Signalsmith Stretch and, if its command is installed, Rubber Band."""

import math
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from statistics import mean, median

import librosa
import python_stretch
import torch
import torchaudio.transforms as T
from chords import CHORDS, chord, in_tune, spectrum_error
from common import Clip, excerpt, pesq_of, setup, summary, times
from torch import Tensor
from voice_model import RATE, click_share, modelled_voice

import torch_stftpr as pr
from torch_stftpr.files import read_audio, write_audio
from torch_stftpr.stft.framing import fit

RATES, SEMITONES, SEEDS = (0.5, 0.8, 1.25, 2), (-4, 4), range(6)
TONAL = ("guit_", "elec_chime", "loop_drone", "macroform", "manolo", "reno", "tabla_tun")
# Takes a waveform, its sample rate, a speed and semitones. One of the last two changes nothing.
Method = Callable[[Tensor, int, float, int], Tensor]


def ours(x: Tensor, rate: int, speed: float, steps: int) -> Tensor:
    return pr.PitchShift(rate, steps)(x) if steps else pr.Stretch(rate, speed)(x)


@cache
def torchaudio_shift(rate: int, steps: int, device: torch.device) -> T.PitchShift:
    """Its first call builds a filter of up to a gigabyte."""
    return T.PitchShift(rate, steps).to(device)


def by_torchaudio(x: Tensor, rate: int, speed: float, steps: int) -> Tensor:
    if steps:
        return torchaudio_shift(rate, steps, x.device)(x)
    n_fft = pr.Stretch(rate, 1).n_fft
    stft = T.Spectrogram(n_fft, hop_length=n_fft // 4, power=None).to(x.device)(x)
    stretched = T.TimeStretch(n_fft // 4, n_fft // 2 + 1, speed).to(x.device)(stft)
    return T.InverseSpectrogram(n_fft, hop_length=n_fft // 4).to(x.device)(stretched)


def by_librosa(x: Tensor, rate: int, speed: float, steps: int) -> Tensor:
    change = partial(librosa.effects.pitch_shift, sr=rate, n_steps=steps)
    change = change if steps else partial(librosa.effects.time_stretch, rate=speed)
    return torch.from_numpy(change(x.cpu().numpy(), n_fft=pr.Stretch(rate, 1).n_fft))


def by_signalsmith(x: Tensor, rate: int, speed: float, steps: int) -> Tensor:
    engine = python_stretch.Signalsmith.Stretch()
    engine.preset(1, rate)
    engine.setTransposeSemitones(steps)
    engine.setTimeFactor(speed)
    return torch.from_numpy(engine.process(x.cpu().numpy()[None])[0].copy())


def by_rubber_band(x: Tensor, rate: int, speed: float, steps: int) -> Tensor:
    """Its finer engine, R3. Its time includes a process and two files."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.wav"), Path(folder, "out.wav")
        write_audio(source, x / 4, rate)  # It would clip.
        subprocess.run(
            ["rubberband", "-3", f"-T{speed}", f"-p{steps}", source, target], check=True, capture_output=True
        )
        return 4 * read_audio(target)[0][0]


def against_modelled_voices(method: Method, changes: list[tuple[float, int]]) -> float:
    """The mean over the ``changes`` of the median PESQ against a voice that was made at that speed and pitch."""

    def score(seed: int, speed: float, steps: int) -> float:
        truth = modelled_voice(seed, speed, 2 ** (steps / 12))
        return pesq_of(Clip("", "", truth, RATE), fit(method(modelled_voice(seed), RATE, speed, steps), len(truth)))

    return mean(median(score(seed, *change) for seed in SEEDS) for change in changes)


def level(method: Method, clip: Clip) -> float:
    """The mean change of the power over the rates, in dB."""
    powers = (method(clip.waveform, clip.rate, speed, 0).square().mean() for speed in RATES)
    return mean(10 * math.log10(float(power) / float(clip.waveform.square().mean())) for power in powers)


clips, device = setup(__doc__)
torch.set_grad_enabled(False)
methods = {"ours": ours, "torchaudio": by_torchaudio, "librosa": by_librosa, "Signalsmith": by_signalsmith}
methods |= {"Rubber Band": by_rubber_band} if shutil.which("rubberband") else {}
x, click = excerpt(clips, 10 * RATE), (torch.arange(RATE) == 7777).float()
speeds, pitches = [(speed, 0) for speed in RATES], [(1, steps) for steps in SEMITONES]
seconds = [times({name: partial(f, x, RATE, speed, 0) for name, f in methods.items()}, rounds=3) for speed in RATES]
ours(x, RATE, 1, 3)  # Loads what a first call of any size would.
shifting = times({name: partial(f, x, RATE, 1, 4) for name, f in methods.items()}, rounds=1, warm_up=False)
for name, method in methods.items():
    some = clips if name == "ours" else clips[::4]
    print(
        f"{name:<12} PESQ {against_modelled_voices(method, speeds):.2f}, "
        f"for pitch {against_modelled_voices(method, pitches):.2f}; "
        f"level {summary(some, (level(method, clip) for clip in some), partial(max, key=abs), 2)}; "
        f"click {mean(click_share(method(click, RATE, speed, 0)) for speed in RATES):.1%}; "
        f"{mean(own[name] / own['torchaudio'] for own in seconds):.2f} x torchaudio's time; "
        f"for pitch {shifting[name] / shifting['torchaudio']:.3f} x",
        flush=True,
    )
print("In tune, and the error of the long-term spectrum on tonal music in dB:")
tonal = [clip for clip in clips if clip.name.startswith(TONAL)] or clips
for name, method in methods.items():
    shares = [in_tune(method(chord(notes, rate), rate, 1.1, 0), rate, notes) for rate, notes in CHORDS]
    shifted = [in_tune(method(chord(n, rate), rate, 1, 2), rate, [f * 2 ** (1 / 6) for f in n]) for rate, n in CHORDS]
    errors = (spectrum_error(clip.waveform, method(clip.waveform, clip.rate, 1.25, 0), clip.rate) for clip in tonal)
    print(f"{name:<12} chords {mean(shares):.0%}, shifted {mean(shifted):.0%}; music {summary(tonal, errors, max)}")
