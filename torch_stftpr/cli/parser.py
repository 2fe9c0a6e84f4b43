"""The arguments of every command."""

import argparse
from pathlib import Path
from typing import Any

from .. import __version__

_FORMATS = "WAV, FLAC, MP3, M4A, AAC, Ogg, Opus, AIFF, CAF, AU, NIST, WMA and more"


class _Unset(int):
    """A default of 0 that can be told from a 0 that was typed."""


UNSET = _Unset(0)


def _count(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, but is {text!r}")
    return int(text)


def _add(parser: Any, flags: str, text: str, shown: object = None, **options: Any) -> None:
    """An option, whose help ends with its default, or with ``shown`` in place of that."""
    default = options.get("default") if shown is None else shown
    parser.add_argument(*flags.split(), help=text if default is None else f"{text}; default: {default}", **options)


def _add_windows(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("windows")
    _add(group, "--windows", "the family", choices=("polarized", "hermite", "gauss"), default="polarized")
    _add(group, "--n-fft", "samples per frame", "512; hermite 64, gauss 32, or at larger hops 16 hops", type=_count)
    _add(group, "--hop-length", "samples between frames", "n_fft/4; hermite and gauss 1", type=_count)
    _add(group, "--degrees", "of hermite", "0 5 10 15 20; at larger hops 0 1 2 3", type=int, nargs="+", metavar="N")
    _add(group, "--n-windows", "the number of angles of gauss", "10; at larger hops 4", type=_count)
    _add(group, "--dilation", "of gauss", "4; at larger hops 2", type=float)


def _add_spectrogram(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("settings of .npy spectrograms", "The first four are needed.")
    _add(group, "--sample-rate", "in Hz", type=_count)
    _add(group, "--n-fft", "samples per frame", type=_count)
    _add(group, "--hop-length", "samples between frames", type=_count)
    _add(group, "--power", "1 for amplitudes, 2 for their squares", type=float)
    _add(group, "--scale", "of the values", choices=("linear", "log", "log10", "db"), default="linear")
    _add(group, "--window", "the window", choices=("hann", "hamming", "blackman", "bartlett"), default="hann")
    _add(group, "--win-length", "its samples", "n_fft", type=_count)
    _add(group, "--pad-mode", "at the ends", choices=("reflect", "constant", "replicate"), default="reflect")
    _add(group, "--no-center", "the signal was not padded", action="store_true")
    _add(group, "--normalized", "the STFT was divided by the window's norm", action="store_true")
    group = parser.add_argument_group("settings of .npy mel spectrograms", "Give the first two, or the last.")
    _add(group, "--n-mels", "the number of bands", type=_count)
    _add(group, "--mel-scale", "htk as in torchaudio, or slaney as in librosa", choices=("htk", "slaney"))
    _add(group, "--mel-norm", "of the filters", "none for htk, slaney for slaney", choices=("none", "slaney"))
    _add(group, "--f-min", "in Hz", 0, type=float)
    _add(group, "--f-max", "in Hz", "half the sample rate", type=float)
    _add(group, "--filterbank", "any filters, (freq, mel) or (mel, freq)", type=Path, metavar="FILE.npy")


def _add_inversion(parser: argparse.ArgumentParser) -> None:
    shown = "0; for a spectrogram 16, and for a mel 32"
    _add(parser, "--n-iter", "steps of refinement, for noisy magnitudes", shown, type=int, default=UNSET)
    _add(parser, "--robust", "keep the waveform under noise, at a cost in time", action="store_true")


def _add_device(parser: argparse.ArgumentParser) -> None:
    _add(parser, "--device", "cpu, cuda or cuda:N", "the GPU, if there is one")


def _add_batch(parser: argparse.ArgumentParser) -> None:
    _add(parser, "inputs", "a file, or a folder whose tree is mirrored in OUT", nargs="+", type=Path, metavar="INPUT")
    _add(parser, "-o --output", "a folder; for one file, also a file name", type=Path, required=True, metavar="OUT")
    _add(parser, "--overwrite", "replace existing outputs instead of keeping them", action="store_true")
    _add(parser, "--batch-size", "the most files per batch", type=_count, default=32)
    _add_device(parser)
    _add(parser, "--devices", "processes per machine, each with its own GPU if there are any", 1, type=_count)
    _add(parser, "--num-nodes", "machines, under torchrun or SLURM", 1, type=_count)


def build_parser() -> argparse.ArgumentParser:
    """The parser, which sets ``command`` and the ``module`` that holds the function of that name."""
    about = f"The waveform back from STFT magnitudes. Reads {_FORMATS}; writes WAV and FLAC."
    parser = argparse.ArgumentParser("stftpr", description=about, epilog="example: stftpr roundtrip")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, module: str, summary: str, example: str, more: str = "") -> argparse.ArgumentParser:
        about = f"{summary[0].upper()}{summary[1:]}. {more}"
        sub = commands.add_parser(name, help=summary, description=about, epilog=f"example: stftpr {name} {example}")
        sub.set_defaults(module=module)
        return sub

    summary = "measure, invert, and compare with Griffin-Lim"
    sub = command("roundtrip", "roundtrip", summary, "speech.wav -o back.wav", f"Reads {_FORMATS}.")
    _add(sub, "file", "a recording", "a made signal", nargs="?", type=Path, metavar="FILE")
    _add(sub, "-o --output", "where to write the result, as .wav or .flac", type=Path, metavar="OUT.wav")
    _add(sub, "--griffin-lim", "where to write Griffin-Lim's", type=Path, metavar="OUT.wav")
    via = "what is kept: several windows' magnitudes, or one spectrogram or 80 mels, whose n_fft defaults to 1024"
    _add(sub, "--via", via, choices=("windows", "spectrogram", "mel"), default="windows")
    _add_inversion(sub)
    _add_device(sub)
    _add_windows(sub)

    more = f"Reads {_FORMATS}. A measurement is about 20 × as large as a 16-bit WAV, or 10 × in float16."
    sub = command("measure", "convert", "turn audio files into measurement files", "recordings/ -o measured/", more)
    _add_batch(sub)
    _add(sub, "--precision", "of the stored magnitudes", choices=("float32", "float16", "float64"), default="float32")
    _add_windows(sub)

    more = "Reads .npz measurements, and .npy spectrograms ([channel,] freq or mel, frame). Writes WAV or FLAC."
    sub = command("invert", "convert", "turn magnitudes into audio files", "measured/ -o restored/", more)
    _add_batch(sub)
    _add(sub, "--format", "wav is float32, and flac 24 bit", "wav", choices=("wav", "wav16", "wav24", "flac"))
    _add_inversion(sub)
    _add_spectrogram(sub)

    sub = command("info", "inspect", "describe a measurement file", "measured/speech.npz")
    _add(sub, "file", "a .npz from stftpr measure", type=Path, metavar="FILE")

    sub = command("plot", "inspect", "draw a measurement file", "measured/speech.npz -o speech.png")
    _add(sub, "file", "a .npz from stftpr measure", type=Path, metavar="FILE")
    _add(sub, "-o --output", "the picture, or its folder", "FILE with the suffix .png", metavar="OUT.png")
    _add(sub, "--overwrite", "replace an existing picture", action="store_true")
    return parser
