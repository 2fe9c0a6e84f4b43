"""Any folder of audio as clips of one rate and length."""

import math
import random
import sys
from pathlib import Path

import lightning
import torch
import torch.nn.functional as F
import torchaudio
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torch_stftpr.files import AudioReader, FileError, find_files
from torch_stftpr.signals import synthetic_voice

_SYNTHETIC_FILES = 200


def readable_files(folder: str) -> list[AudioReader]:
    """The audio files under ``folder`` that decode to their end. The others are named on stderr."""
    if not Path(folder).is_dir():
        raise ValueError(f"the data folder must exist, but {folder} does not. Give a folder of audio files, or none.")
    readers = []
    for path in find_files(folder):
        try:
            reader = AudioReader(path)
            for _ in reader.blocks():
                pass
            readers.append(reader)
        except FileError as error:
            print(f"skipping {error}", file=sys.stderr)
    if not readers:
        raise ValueError(f"the data folder must hold audio, but {folder} has no readable file. Check the path.")
    return readers


class Clips(Dataset[Tensor]):
    """One channel of each source, resampled. With ``shuffle``, the channel and the start are drawn at random.

    A source is a file or the seed of a synthetic signal. Shorter ones are padded with zeros if ``pad`` is set.
    """

    def __init__(
        self, sources: list[AudioReader] | list[int], sample_rate: int, length: int, shuffle: bool, pad: bool = True
    ) -> None:
        self.sources, self.sample_rate, self.length, self.shuffle, self.pad = sources, sample_rate, length, shuffle, pad

    def __len__(self) -> int:
        return len(self.sources)

    def __getitem__(self, index: int) -> Tensor:
        source = self.sources[index]
        if isinstance(source, int):
            return synthetic_voice(self.length, self.sample_rate, generator=torch.Generator().manual_seed(source))
        wanted = math.ceil(self.length * source.sample_rate / self.sample_rate)
        start = int(torch.randint(max(source.length - wanted, 0) + 1, ())) if self.shuffle else 0
        channel = int(torch.randint(source.channels, ())) if self.shuffle else 0
        clip = next(source.blocks(wanted, start))[channel]
        clip = torchaudio.functional.resample(clip, source.sample_rate, self.sample_rate)[: self.length]
        return F.pad(clip, (0, self.length - len(clip))) if self.pad else clip


def made_noise(length: int) -> Tensor:
    """Noise whose spectrum falls by 0 to 6 dB per octave, and whose level wanders."""
    slope = (torch.arange(length // 2 + 1) + length / 80) ** -torch.rand(())
    level = F.interpolate(torch.randn(1, 1, length // 2000 + 2), length, mode="linear")[0, 0]
    return torch.fft.irfft(torch.fft.rfft(torch.randn(length)) * slope, length) * (0.4 * level).exp()


class Mixtures(Dataset[Tensor]):
    """Pairs ``(2, time)`` of a clip and its mixture with noise, at an SNR from 0 to 9 dB.

    The noise is made or, for every second draw, a clip of the ``noises``. Unless the clips are shuffled, each one
    always gets the same.
    """

    def __init__(self, clips: Clips, noises: list[AudioReader]) -> None:
        self.clips, self.noises = clips, Clips(noises, clips.sample_rate, clips.length, shuffle=True, pad=False)

    def __len__(self) -> int:
        return len(self.clips)

    def __getitem__(self, index: int) -> Tensor:
        speech = self.clips[index]
        with torch.random.fork_rng(devices=[], enabled=not self.clips.shuffle):
            if not self.clips.shuffle:
                torch.default_generator.manual_seed(index)
            recorded = len(self.noises) and torch.rand(()) < 0.5
            noise = self.noises[int(torch.randint(len(self.noises), ()))] if recorded else made_noise(len(speech))
            noise = noise.repeat(-(-len(speech) // len(noise)))[: len(speech)]
            gain = speech.norm() / (noise.norm() + 1e-9) * 10 ** (-9 * torch.rand(()) / 20)
        return torch.stack([speech, speech + gain * noise])


class AudioData(lightning.LightningDataModule):
    """Clips from a folder, split by file: 5 % to validate, 5 % to test, and the rest to train on.

    Args:
        folder: any tree of audio files. Without one the audio is synthetic.
        sample_rate: the rate that every file is resampled to.
        clip_length: samples per clip.
        batch_size: clips per step.
        num_workers: processes that read.
        split_seed: decides which files are held out.
        noise: ``made``, or a folder of noise or music to use besides made noise. Items are then :class:`Mixtures`.
    """

    def __init__(
        self,
        folder: str | None = None,
        sample_rate: int = 8000,
        clip_length: int = 6144,
        batch_size: int = 4,
        num_workers: int = 0,
        split_seed: int = 0,
        noise: str | None = None,
    ) -> None:
        super().__init__()
        self.sample_rate, self.clip_length = sample_rate, clip_length
        self.batch_size, self.num_workers = batch_size, num_workers
        self.noises = None if noise is None else [] if noise == "made" else readable_files(noise)
        self.sources = list(range(_SYNTHETIC_FILES)) if folder is None else readable_files(folder)
        random.Random(split_seed).shuffle(self.sources)
        held = max(1, len(self.sources) // 20)
        self.splits = {
            "test": self.sources[:held],
            "val": self.sources[held : 2 * held],
            "train": self.sources[2 * held :],
        }

    def setup(self, stage: str) -> None:
        if not self.splits["train"]:
            raise ValueError(f"a split by file needs 3 files, but the folder has {len(self.sources)}. Add more.")

    def _loader(self, split: str) -> DataLoader[Tensor]:
        clips = Clips(self.splits[split], self.sample_rate, self.clip_length, shuffle=split == "train")
        items = clips if self.noises is None else Mixtures(clips, self.noises)
        return DataLoader(items, self.batch_size, shuffle=clips.shuffle, num_workers=self.num_workers)

    def train_dataloader(self) -> DataLoader[Tensor]:
        return self._loader("train")

    def val_dataloader(self) -> DataLoader[Tensor]:
        return self._loader("val")

    def test_dataloader(self) -> DataLoader[Tensor]:
        return self._loader("test")
