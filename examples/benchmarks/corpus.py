"""Build the benchmark corpus from Debian's packages. Needs apt-get and dpkg-deb, but no root.

The clips are written as ``results/corpus/{tune,report}/{speech,music}/NAME.wav``.
No voice and no piece is in both halves. ``results/corpus/{train,test}/{speech,music}`` hold more of the same two
halves, for the learned models.
"""

import subprocess
import tempfile
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import av
import torch
from torch import Tensor

from torch_stftpr.files import find_files, read_audio, write_audio

FOLDER = Path(__file__).parents[2] / "results" / "corpus"
SECONDS = 4
PACKAGES = [
    "pocketsphinx-testdata",
    *(f"asterisk-core-sounds-{language}-g722" for language in ("en", "fr", "es", "ru")),
    *(f"asterisk-core-sounds-{language}-wav" for language in ("en", "fr")),
    "asterisk-moh-opsound-wav",
    "sonic-pi-samples",
]
# Each voice's half, and its folder under usr/share. The English and the Spanish prompts have one speaker.
VOICES = {
    "en": ("tune", "asterisk/sounds/en_US_f_Allison"),
    "es": ("tune", "asterisk/sounds/es_MX_f_Allison"),
    "cards": ("tune", "pocketsphinx/test/data/cards"),
    "fr": ("report", "asterisk/sounds/fr_CA_f_June"),
    "ru": ("report", "asterisk/sounds/ru_RU_f_IvrvoiceRU"),
    "librivox": ("report", "pocketsphinx/test/data/librivox"),
}
PIECES = {
    "tune": ["macroform-cold_day", "macroform-robot_dity", "macroform-the_simplicity"],
    "report": ["manolo_camp-morning_coffee", "reno_project-system"],
}
# The takes of one instrument stay in one half.
SAMPLES = {
    "tune": "drum_roll drum_splash_hard drum_tom_lo_hard guit_e_fifths guit_e_slide loop_breakbeat loop_compus "
    "loop_electric loop_mehackit1 loop_perc1",
    "report": "elec_chime elec_filt_snare guit_em9 loop_drone_g_97 loop_garzul loop_mika loop_safari loop_tabla "
    "loop_weirdo tabla_tun2",
}
_USES = {"tune": "train", "report": "test"}


class Clip(NamedTuple):
    name: str
    kind: str  # "speech" or "music"
    waveform: Tensor
    rate: int


def load(folder: Path) -> list[Clip]:
    """The first channel of each recording under ``folder``. Its own folder's name is its kind."""
    paths = find_files(folder)
    if not paths:
        raise SystemExit(f"a folder of clips must hold audio, but {folder} has none. Check the path.")
    audio = map(read_audio, paths)
    return [Clip(path.stem, path.parent.name, x[0], rate) for path, (x, rate) in zip(paths, audio, strict=True)]


def decode(path: Path, start: int = 0, seconds: int = SECONDS) -> tuple[Tensor, int]:
    """The first channel of a file, for at most ``seconds`` from ``start``."""
    if path.suffix == ".g722":
        with av.open(path, format="g722") as container:
            parts = [torch.from_numpy(frame.to_ndarray()[0]) for frame in container.decode(audio=0)]
        samples, rate = torch.cat(parts) / 2**15, 16000
    else:
        channels, rate = read_audio(path)
        samples = channels[0]
    return samples[start * rate :][: seconds * rate], rate


def telephone_band(waveform: Tensor, rate: int) -> Tensor:
    """300 to 3400 Hz, with edges 100 Hz wide, so that nothing is left at DC or Nyquist."""
    frequency = torch.fft.rfftfreq(2 * len(waveform), 1 / rate)
    inside = (torch.minimum(frequency - 250, 3450 - frequency) / 100).clamp(0, 1)
    gain = (inside * torch.pi / 2).sin().square()
    return torch.fft.irfft(torch.fft.rfft(waveform, 2 * len(waveform)) * gain)[: len(waveform)]


def prompts(folder: Path, suffix: str, count: int) -> list[Path]:
    """``count`` spoken prompts of at least ``SECONDS``, evenly spread over their names."""
    least = SECONDS * (8000 if suffix == ".g722" else 16000)
    paths = sorted(p for p in folder.glob(f"*{suffix}") if p.stat().st_size > least and "monkeys" not in p.name)
    return paths[:: len(paths) // count][:count]


def collect(share: Path) -> Iterator[tuple[str, Clip]]:
    """Each clip with its half, from the packages' ``usr/share``."""
    for voice, (half, folder) in VOICES.items():
        read = "pocketsphinx" in folder
        for path in sorted((share / folder).glob("*.wav")) if read else prompts(share / folder, ".g722", 7):
            yield half, Clip(f"{voice}-{path.stem.removeprefix('sense_and_sensibility_')}", "speech", *decode(path))
        for index, path in enumerate(prompts(share / folder, ".wav", 8) if voice in ("en", "fr") else []):
            waveform, rate = decode(path)
            label, waveform = ("telephone", telephone_band(waveform, rate)) if index % 2 else ("8k", waveform)
            yield half, Clip(f"{voice}-{label}-{path.stem}", "speech", waveform, rate)
    for half, pieces in PIECES.items():
        for piece in pieces:
            for start in (20, 50):
                yield half, Clip(f"{piece}-{start}", "music", *decode(share / f"asterisk/moh/{piece}.wav", start))
        for name in SAMPLES[half].split():
            yield half, Clip(name, "music", *decode(share / f"sonic-pi/samples/{name}.flac"))


def collect_for_learning(share: Path) -> Iterator[tuple[str, Clip]]:
    """Every prompt and piece of the tuning half to train on; 40 prompts and the pieces of the other half to test on."""
    for voice in ("en", "es", "fr", "ru"):
        half, folder = VOICES[voice]
        paths = sorted(
            p for p in (share / folder).glob("*.g722") if p.stat().st_size > 8000 and "monkeys" not in p.name
        )
        for path in paths if half == "tune" else prompts(share / folder, ".g722", 20):
            audio = decode(path, seconds=30 if half == "tune" else SECONDS)
            yield _USES[half], Clip(f"{voice}-{path.stem}", "speech", *audio)
    for half, pieces in PIECES.items():
        paths = [share / f"asterisk/moh/{piece}.wav" for piece in pieces]
        paths += [share / f"sonic-pi/samples/{name}.flac" for name in SAMPLES[half].split() if name.startswith("loop")]
        yield from ((_USES[half], Clip(path.stem, "music", *decode(path, seconds=120))) for path in paths)


def built() -> Path:
    """The corpus's folder. The first call downloads the packages and writes the clips."""
    if not FOLDER.exists():
        FOLDER.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=FOLDER.parent) as name:
            scratch = Path(name)
            subprocess.run(["apt-get", "download", "-qq", *PACKAGES], cwd=scratch, check=True)
            for package in list(scratch.glob("*.deb")):
                subprocess.run(["dpkg-deb", "-x", package, scratch], check=True)
            share = scratch / "usr" / "share"
            for half, clip in chain(collect(share), collect_for_learning(share)):
                write_audio(scratch / "clips" / half / clip.kind / f"{clip.name}.wav", clip.waveform, clip.rate)
            (scratch / "clips").rename(FOLDER)
    return FOLDER


if __name__ == "__main__":
    print(f"{len(find_files(built()))} clips in {FOLDER}")
