"""Check the vocoder's solver by varying each constant, and its range by trying the settings at the edges of that."""

from statistics import mean

import torch
from common import MEL_CASES, Clip, at_rate, pesq_of, setup, varied, wide_band_speech, zimtohrli_of
from torchaudio.transforms import MelSpectrogram

import torch_stftpr as pr
from torch_stftpr.inversion.vocoder import module, tuned

USUAL = next(iter(MEL_CASES.values()))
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


def scores(kind: type, settings: dict, clips: list[Clip]) -> str:
    mel = MelSpectrogram(**settings)
    invert, clips = kind(mel), at_rate(clips, mel.sample_rate)
    sounds = [invert(mel(x), len(x)) for _, _, x, _ in clips]
    return f"PESQ {mean(map(pesq_of, clips, sounds)):.2f}, Zimtohrli {mean(map(zimtohrli_of, clips, sounds)):.2f}"


speech = wide_band_speech(setup(__doc__, half="tune")[0])
for edge in EDGES:
    both = [scores(kind, USUAL | edge, speech[::3]) for kind in (pr.MelVocoder, pr.MelSpectrogramInversion)]
    print(f"{edge}: {both[0]}; without the network {both[1]}", flush=True)
for name, module.SOLVER in varied(tuned.SOLVER):
    print(f"{name}: {scores(pr.MelVocoder, USUAL, speech)}", flush=True)
