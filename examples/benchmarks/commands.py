"""The commands on 500 files of 1 to 3 s and on very long ones. Needs 6 GB of temporary disk space."""

import math
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

import numpy
import soundfile
import torch
import torchaudio
from common import command_peak, excerpt, sc, setup, snr, times

from torch_stftpr.files import AudioReader, load_measurement, write_audio
from torch_stftpr.files.audio_writer import Encoding, write_blocks

clips, device = setup(__doc__)


def stftpr(*arguments: object) -> float:
    """Run a command in a new process. Returns the seconds in its summary, which leave out the imports."""
    command = [sys.executable, "-m", "torch_stftpr", *map(str, arguments), "--device", str(device)]
    return float(subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()[-2])


def write_stereo(path: Path, seconds: int) -> None:
    ten = excerpt(clips, 2 * 441000).view(2, -1)
    write_blocks(path, [ten] * (seconds // 10), 44100, (2, 44100 * seconds), Encoding())


def many_files(folder: Path) -> None:
    source = excerpt(clips, 200000)
    for index in range(500):
        write_audio(folder / "audio" / f"{index}.wav", source[300 * index :][: 16000 + 64 * index], 16000)
    stftpr("measure", folder / "audio", "-o", folder / "measured")

    def plain_loop() -> None:
        for path in list((folder / "measured").glob("*.npz")):
            magnitude, _, rate, length, _ = load_measurement(path)
            peer = torchaudio.transforms.GriffinLim(512, hop_length=128, power=1, length=length).to(device)
            soundfile.write(path.with_suffix(".wav"), peer(magnitude[0, 0].to(device)).cpu().numpy(), rate, "FLOAT")

    ours, peer = [], []
    for run in range(3):
        ours.append(stftpr("invert", folder / "measured", "-o", folder / f"restored-{run}"))
        peer.append(times({"peer": plain_loop}, rounds=1, warm_up=False)["peer"])
    print(f"500 files: {median(ours):.1f} s, {median(ours) / median(peer):.2f} x the time of a GL-32 loop")


def long_files(folder: Path) -> None:
    write_stereo(folder / "two.wav", 120)
    for family in ("polarized", "hermite", "gauss"):
        print(f"roundtrip, two minutes, {family}:", command_peak("roundtrip", folder / "two.wav", "--windows", family))
    write_stereo(folder / "long.wav", 1200)
    print("measure, twenty minutes:", command_peak("measure", folder / "long.wav", "-o", folder))
    print("invert, twenty minutes:", command_peak("invert", folder / "long.npz", "-o", folder / "back.wav"))
    worst_sc, worst_snr = -math.inf, math.inf
    for x, y in zip(*(AudioReader(folder / name).blocks(44100) for name in ("long.wav", "back.wav")), strict=True):
        worst_sc, worst_snr = max(worst_sc, *map(sc, x, y)), min(worst_snr, snr(x.flatten(), y.flatten()))
    print(f"its worst second: SC {worst_sc:.1f} dB, SNR {worst_snr:.1f} dB")


def long_spectrograms(folder: Path) -> None:
    """Twenty minutes of one spectrogram and of a mel, at 22.05 kHz."""
    settings, x = {"n_fft": 1024, "hop_length": 256, "power": 1}, excerpt(clips, 256 * 1034).cpu()
    options = ["--sample-rate", 22050, "--n-fft", 1024, "--hop-length", 256, "--power", 1]
    mel = torchaudio.transforms.MelSpectrogram(22050, n_mels=80, **settings), ["--n-mels", 80, "--mel-scale", "htk"]
    for name, (measure, more) in {"linear": (torchaudio.transforms.Spectrogram(**settings), []), "mel": mel}.items():
        numpy.save(folder / f"{name}.npy", measure(x)[:, :-1].repeat(1, 100))
        print(
            f"invert, twenty minutes, {name}:",
            command_peak("invert", folder / f"{name}.npy", "-o", folder, *options, *more),
        )


with tempfile.TemporaryDirectory() as scratch, torch.no_grad():
    many_files(Path(scratch) / "many")
    shutil.rmtree(Path(scratch) / "many")
    long_files(Path(scratch))
    long_spectrograms(Path(scratch))
