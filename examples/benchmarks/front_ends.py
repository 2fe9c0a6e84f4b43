"""Features as each tool's own code makes them, with the call that undoes them. The tests use these too."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import kaldi_native_fbank
import librosa
import numpy as np
import scipy.signal
import torch
import torchaudio
import torchaudio.transforms as T
import transformers
from torch import Tensor, nn

import torch_stftpr as pr
from torch_stftpr import recipes
from torch_stftpr.pipeline.inverse_chain import InverseChain


class FrontEnd(NamedTuple):
    rate: int
    make: Callable[[Tensor], Tensor]
    undo: Callable[..., InverseChain]  # takes the options of the inversion


def by_torchaudio(*steps: nn.Module, rate: int = 16000) -> FrontEnd:
    transform = nn.Sequential(*steps)
    return FrontEnd(rate, transform, partial(pr.inverse_of, transform))


def by_kaldi(**options: Any) -> FrontEnd:
    def make(x: Tensor) -> Tensor:
        return torchaudio.compliance.kaldi.fbank(x[None], **options)

    return FrontEnd(int(options.get("sample_frequency", 16000)), make, partial(recipes.kaldi_fbank, **options))


def by_native_kaldi() -> FrontEnd:
    """As icefall and sherpa set it."""

    def make(x: Tensor) -> Tensor:
        options = kaldi_native_fbank.FbankOptions()
        options.frame_opts.dither, options.frame_opts.snip_edges = 0, False
        options.mel_opts.num_bins, options.mel_opts.high_freq = 80, -400
        fbank = kaldi_native_fbank.OnlineFbank(options)
        fbank.accept_waveform(16000, x.tolist())
        fbank.input_finished()
        return torch.from_numpy(np.stack([fbank.get_frame(index) for index in range(fbank.num_frames_ready)]))

    return FrontEnd(16000, make, partial(recipes.kaldi_fbank, num_mel_bins=80, snip_edges=False, high_freq=-400))


def _extracted(extractor: Any, x: Tensor) -> Tensor:
    (features,) = extractor(x.numpy(), sampling_rate=16000, return_tensors="pt").values()
    return features[0]


def by_whisper(n_mels: int = 80, seconds: int = 5) -> FrontEnd:
    extractor = transformers.WhisperFeatureExtractor(n_mels, chunk_length=seconds)
    return FrontEnd(16000, partial(_extracted, extractor), partial(recipes.whisper, n_mels))


def by_ast(frames: int = 512) -> FrontEnd:
    extractor = transformers.ASTFeatureExtractor(max_length=frames)
    settings = {"num_mel_bins": 128, "window_type": "hanning", "mean": extractor.mean, "std": extractor.std}
    return FrontEnd(16000, partial(_extracted, extractor), partial(recipes.kaldi_fbank, **settings))


def by_librosa(decibels: bool = False, **options: Any) -> FrontEnd:
    def make(x: Tensor) -> Tensor:
        mel = librosa.feature.melspectrogram(y=x.numpy(), **options)
        return torch.from_numpy(librosa.power_to_db(mel) if decibels else mel)

    undo = partial(recipes.librosa_mel, **options, scale="db" if decibels else "linear")
    return FrontEnd(options.get("sr", 22050), make, undo)


def by_scipy(**options: Any) -> FrontEnd:
    def make(x: Tensor) -> Tensor:
        return torch.from_numpy(scipy.signal.spectrogram(x.numpy(), 16000, **options)[2])

    return FrontEnd(16000, make, partial(recipes.scipy_spectrogram, 16000, **options))


def as_hifi_gan(rate: int = 22050, n_mels: int = 80, fmax: float | None = 8000, n_fft: int = 1024) -> FrontEnd:
    """It is no package, so this follows its description, with librosa's mel."""

    def make(x: Tensor) -> Tensor:
        padded = np.pad(x.numpy(), 3 * n_fft // 8, "reflect")
        sizes = {"n_fft": n_fft, "hop_length": n_fft // 4, "n_mels": n_mels, "fmax": fmax}
        mel = librosa.feature.melspectrogram(y=padded, sr=rate, center=False, power=1, **sizes)
        return torch.from_numpy(mel).clamp_min(1e-5).log()

    return FrontEnd(rate, make, partial(recipes.hifi_gan, n_fft, n_mels, rate, n_fft // 4, n_fft, fmax=fmax))


def _tacotron_decibels(x: Tensor, **settings: Any) -> Tensor:
    """From 0 to 1, as both Tacotrons have them."""
    emphasised = scipy.signal.lfilter([1, -0.97], [1], x.numpy())
    mel = torch.from_numpy(librosa.feature.melspectrogram(y=emphasised, n_fft=2048, n_mels=80, **settings)).float()
    return (1 + (20 * mel.clamp_min(1e-5).log10() - 20) / 100).clamp(0, 1)


def as_tacotron_2() -> FrontEnd:
    """Nor is this one a package. The settings are those of Rayhane Mama's hparams.py."""
    settings = {"sr": 22050, "hop_length": 275, "win_length": 1100, "fmin": 55, "fmax": 7600, "power": 2}
    return FrontEnd(22050, lambda x: 8 * _tacotron_decibels(x, **settings) - 4, recipes.tacotron)


def as_first_tacotron() -> FrontEnd:
    """With the settings of Keith Ito's hparams.py."""
    make = partial(_tacotron_decibels, sr=20000, hop_length=250, win_length=1000, power=1, pad_mode="reflect")
    sizes = {"sample_rate": 20000, "hop_size": 250, "win_size": 1000, "fmin": 0, "fmax": None}
    scale = {"magnitude_power": 1, "symmetric_mels": False, "max_abs_value": 1}
    return FrontEnd(20000, make, partial(recipes.tacotron, **sizes, **scale, pad_mode="reflect"))


def _mel(**options: Any) -> T.MelSpectrogram:
    return T.MelSpectrogram(**{"n_fft": 1024, "hop_length": 256, "n_mels": 80} | options)


_MFCC = {"melkwargs": {"n_fft": 512, "hop_length": 128, "n_mels": 80}}
USUAL = {
    "Kaldi, 80 mels": lambda: by_kaldi(num_mel_bins=80),
    "Kaldi's default, 23 mels": by_kaldi,
    "kaldi-native-fbank, 80 mels": by_native_kaldi,
    "AST": by_ast,
    "Whisper": by_whisper,
    "HiFi-GAN": as_hifi_gan,
    "VITS": lambda: as_hifi_gan(fmax=None),
    "Tacotron-2": as_tacotron_2,
    "Tacotron, 0 to 1": as_first_tacotron,
    "librosa, in dB": lambda: by_librosa(decibels=True),
    "SciPy's default": by_scipy,
    "SciPy, Hann at 512/128": lambda: by_scipy(window="hann", nperseg=512, noverlap=384),
    "Preemphasis, MelSpectrogram, dB": lambda: by_torchaudio(T.Preemphasis(), _mel(), T.AmplitudeToDB(top_db=80)),
    "Resample, Spectrogram, MelScale": lambda: by_torchaudio(
        T.Resample(44100, 16000), T.Spectrogram(512, hop_length=128), T.MelScale(80, n_stft=257), rate=44100
    ),
    "MFCC, 80 of 80": lambda: by_torchaudio(T.MFCC(n_mfcc=80, **_MFCC)),
    "MFCC, 40 of 80": lambda: by_torchaudio(T.MFCC(**_MFCC)),
    "LFCC, 128 of 128": lambda: by_torchaudio(T.LFCC(n_lfcc=128, speckwargs={"n_fft": 512, "hop_length": 128})),
}


def _first_output(kind: type, argument: str = "", **options: Any) -> tuple[int, Callable[[Any], Any]]:
    extractor = kind(**options)
    rate = extractor.sampling_rate

    def make(x: Any) -> Any:
        x = np.asarray(x)
        found = extractor(**{argument: x}, sampling_rate=rate) if argument else extractor(x, sampling_rate=rate)
        return np.asarray(next(iter(found.values()))[0])

    return rate, make


# Extractors that have no recipe: the rate and the function.
WITHOUT_RECIPE = {
    "Whisper, 128 mels": lambda: _first_output(transformers.WhisperFeatureExtractor, feature_size=128),
    "SpeechT5": lambda: _first_output(transformers.SpeechT5FeatureExtractor, "audio_target"),
    "CLAP": lambda: _first_output(transformers.ClapFeatureExtractor, truncation="rand_trunc"),
    "Parakeet": lambda: _first_output(transformers.ParakeetFeatureExtractor),
    "SeamlessM4T": lambda: _first_output(transformers.SeamlessM4TFeatureExtractor),
}


def band_errors(x: Tensor, y: Tensor, rate: int) -> list[float]:
    """By how many dB ``y`` is louder than ``x``, in a low and in a high band."""
    frequency, top = torch.fft.rfftfreq(len(x), 1 / rate), min(6000, 0.42 * rate)
    powers = torch.fft.rfft(torch.stack([x, y])).abs().square()
    bands = [powers[:, (frequency >= low) & (frequency < high)].sum(1) for low, high in ((100, 1000), (2500, top))]
    return [10 * float((found / true).log10()) for true, found in bands]


def delay_ms(x: Tensor, y: Tensor, rate: int) -> float:
    """The shift at which the compressed spectrograms of ``x`` and ``y`` are most alike, within ±30 ms."""
    hop = rate // 4000
    first, second = T.Spectrogram(64 * hop, hop_length=hop, power=0.5)(torch.stack([x, y]))[:, 2:48]
    size = 2 * first.shape[-1]
    spectra = torch.fft.rfft(first - first.mean(1, keepdim=True), size).conj() * torch.fft.rfft(
        second - second.mean(1, keepdim=True), size
    )
    likeness = torch.fft.irfft(spectra.sum(0)).roll(120)[:241]
    return 1000 * hop / rate * (int(likeness.argmax()) - 120)
