"""Check the vocoder's solver by varying each constant, and its range by trying the settings at the edges of that."""

from statistics import mean

import torch
from torchaudio.transforms import MelSpectrogram
from trials import Clip, common, setup

import torch_stftpr as pr
from torch_stftpr.solvers.settings import mel_settings
from torch_stftpr.solvers.vocoder.solver import NetworkSolver
from torch_stftpr.solvers.vocoder.tuned import NETWORK_TUNING

USUAL = next(iter(common.MEL_CASES.values()))
EDGES = [
    {"n_fft": 256, "hop_length": 64, "n_mels": 40},
    {"n_fft": 2048, "hop_length": 512},
    {"n_fft": 512, "hop_length": 128},
    {"hop_length": 160},
    {"hop_length": 512},
    {"n_fft": 400, "hop_length": 200, "n_mels": 128, "power": 2, "norm": None, "mel_scale": "htk"},
    {"win_length": 401, "hop_length": 101},
    {"n_mels": 20},
    {"n_mels": 160},
    {"n_mels": 256},
    {"window_fn": torch.ones},
    {"window_fn": torch.blackman_window},
    {"sample_rate": 8000, "n_fft": 256, "hop_length": 80, "n_mels": 40},
    {"sample_rate": 44100, "n_fft": 2048, "hop_length": 512, "n_mels": 128},
]


def scores(invert: torch.nn.Module, mel: MelSpectrogram, clips: list[Clip]) -> str:
    clips = common.at_rate(clips, mel.sample_rate)
    sounds = [invert(mel(x), len(x)) for _, _, x, _ in clips]
    pesq, zimtohrli = (mean(map(judge, clips, sounds)) for judge in (common.pesq_of, common.zimtohrli_of))
    return f"PESQ {pesq:.2f}, Zimtohrli {zimtohrli:.2f}"


trials = setup(__doc__)
speech = trials.speech()
for edge in trials.some(EDGES):
    mel = MelSpectrogram(**USUAL | edge)
    both = [scores(kind(mel), mel, speech[::3]) for kind in (pr.MelVocoder, pr.MelSpectrogramInversion)]
    print(f"{edge}: {both[0]}; without the network {both[1]}", flush=True)
mel = MelSpectrogram(**USUAL)
vocoder = pr.MelVocoder(mel)
for name, tuning in trials.varied(NETWORK_TUNING):
    vocoder.solver = NetworkSolver(mel_settings(mel), tuning)
    print(f"{name}: {scores(vocoder, mel, speech)}", flush=True)
for window, sizes in trials.some({"long_window": {}, "short_window": {"n_fft": 400, "hop_length": 160}}.items()):
    mel = MelSpectrogram(**USUAL | sizes)
    vocoder = pr.MelVocoder(mel)
    for name, factors in trials.varied(getattr(NETWORK_TUNING, window)):
        vocoder.solver.factors = factors
        vocoder.n_iter = factors.n_iter
        line = f"{scores(vocoder, mel, speech)}; a comb of {common.highest_line(vocoder, mel):.1f} dB on noise"
        print(f"{window}, {name}: {line}", flush=True)
