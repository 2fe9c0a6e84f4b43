"""The arguments of every command."""

import argparse
import ast
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .. import __version__
from .messages import flag

_FORMATS = "WAV, FLAC, MP3, M4A, AAC, Ogg, Opus, AIFF, CAF, AU, NIST, WMA and more"

PICTURE_RECIPES = ("riffusion", "audio_diffusion")
RECIPES = ("kaldi_fbank", "whisper", "hifi_gan", "tacotron", "librosa_mel", "scipy_spectrogram", *PICTURE_RECIPES)


class _Noted(argparse.Action):
    """Stores an option, and notes its name in ``typed``, so that a typed default differs from an omitted one."""

    def __call__(self, _: Any, namespace: argparse.Namespace, value: Any, __: str | None = None) -> None:
        setattr(namespace, self.dest, True if self.nargs == 0 else value)
        namespace.typed = (*getattr(namespace, "typed", ()), self.dest)


def _literal(text: str) -> object:
    """Parse an option's text as a number, true, false, none or a tuple. Any other word stays as it is."""
    try:
        return ast.literal_eval(text.capitalize() if text.lower() in ("true", "false", "none") else text)
    except (ValueError, SyntaxError):
        return text


def _count(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, but is {text!r}")
    return int(text)


def _level(text: str) -> float:
    try:
        level = float(text)
    except ValueError:
        level = -1.0
    if not 0 <= level <= 1:
        raise argparse.ArgumentTypeError(f"must lie between 0 and 1, such as 0.05 for 5 %, but is {text!r}")
    return level


def _add(parser: Any, flags: str, text: str, shown: object = None, **options: Any) -> None:
    """An option, whose help ends with its default, or with ``shown`` in place of that."""
    default = options.get("default") if shown is None else shown
    text = text if default is None else f"{text}; default: {default}"
    parser.add_argument(*flags.split(), help=text, action=_Noted, **options)


def _add_switch(parser: Any, name: str, text: str) -> None:
    parser.add_argument(name, help=text, action=_Noted, nargs=0, default=False)


def _add_windows(parser: argparse.ArgumentParser, about: str | None = None) -> None:
    group = parser.add_argument_group("windows", about)
    _add(group, "--windows", "the family", choices=("polarized", "hermite", "gauss"), default="polarized")
    _add(group, "--n-fft", "samples per frame", "512; hermite 64, gauss 32, or at larger hops 16 hops", type=_count)
    _add(group, "--hop-length", "samples between frames", "n_fft/4; hermite and gauss 1", type=_count)
    _add(group, "--degrees", "of hermite", "0 5 10 15 20; at larger hops 0 1 2 3", type=int, nargs="+", metavar="N")
    _add(group, "--n-windows", "the number of angles of gauss", "10; at larger hops 4", type=_count)
    _add(group, "--dilation", "of gauss", "4; at larger hops 2", type=float)
    _add(group, "--dt", "the time between two samples of a hermite or gauss window", "1/sqrt(n_fft * hop)", type=float)
    _add_switch(group, "--for-audio", "hermite or gauss at hop 1, with the sizes and dt that suit noisy recordings")


def _add_spectrogram(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "settings of plain spectrograms", "Give the first four, an --extractor, or a --recipe."
    )
    _add(group, "--sample-rate", "in Hz", type=_count)
    _add(group, "--n-fft", "samples per frame", type=_count)
    _add(group, "--hop-length", "samples between frames", type=_count)
    _add(group, "--power", "1 for amplitudes, 2 for their squares", type=float)
    _add(group, "--scale", "of the values", choices=("linear", "log", "log10", "db"), default="linear")
    _add(group, "--window", "the window", choices=("hann", "hamming", "blackman", "bartlett"), default="hann")
    _add(group, "--win-length", "its samples", "n_fft", type=_count)
    _add(group, "--pad-mode", "at the ends", choices=("reflect", "constant", "replicate"), default="reflect")
    _add_switch(group, "--no-center", "the signal was not padded")
    _add_switch(group, "--normalized", "the STFT was divided by the window's norm")
    _add(group, "--preemphasis", "the coefficient of a pre-emphasis to undo, such as 0.97", type=float)
    shown = "told by the shape; for a square array, as the recipe has it, or else rows-frames"
    _add(group, "--layout", "the order of the two axes", shown, choices=("rows-frames", "frames-rows"))
    text = "the function that made them from a waveform; it is run, to find its settings. Needs only --sample-rate"
    _add(group, "--extractor", text, metavar="MODULE:FUNCTION")
    _add(group, "--like", "a recording of the same kind, if it normalises by the utterance", type=Path, metavar="AUDIO")
    _add(group, "--recipe", "the tool that made them; with --help, list its own settings too", choices=RECIPES)
    group = parser.add_argument_group("settings of mel spectrograms", "Give the first two, or the last.")
    _add(group, "--n-mels", "the number of bands", type=_count)
    _add(group, "--mel-scale", "htk as in torchaudio, or slaney as in librosa", choices=("htk", "slaney"))
    _add(group, "--mel-norm", "of the filters", "none for htk, slaney for slaney", choices=("none", "slaney"))
    _add(group, "--f-min", "in Hz", 0, type=float)
    _add(group, "--f-max", "in Hz", "half the sample rate", type=float)
    _add(group, "--filterbank", "any filters, (freq, mel) or (mel, freq)", type=Path, metavar="FILE.npy")
    group = parser.add_argument_group("settings of pictures", "Give the range, or a picture's --recipe.")
    text = "the decibels at the two ends of the colour scale: of black and white, if it is grey"
    _add(group, "--db-range", text, type=float, nargs=2, metavar=("LOW", "HIGH"))
    _add(group, "--colormap", "Matplotlib's name of the colour map, such as magma or gray_r", metavar="NAME")


def _switch(text: str) -> bool:
    if _literal(text) not in (True, False):
        raise argparse.ArgumentTypeError(f"must be true or false, but is {text!r}")
    return bool(_literal(text))


def _add_recipe(parser: argparse.ArgumentParser, recipe: str) -> None:
    """An option for each argument of the ``recipe``. It replaces any of the command's own with that name."""
    from .recipes import arguments_of

    group = parser.add_argument_group(f"settings of --recipe {recipe}", "Give a switch as true or false.")
    for name, default in arguments_of(recipe).items():
        kind = _switch if isinstance(default, bool) else _literal
        _add(group, flag(name), "as in the tool", str(default).lower(), type=kind, metavar="VALUE")


def _add_inversion(parser: argparse.ArgumentParser) -> None:
    text = (
        "at hop 1: summed is the paper's Algorithm 1, for gauss windows, and partitioned its Algorithm 2, for hermite"
    )
    _add(parser, "--algorithm", text, "least-squares", choices=("summed", "partitioned", "least-squares"))
    shown = "0; for a spectrogram 16, for a mel 32, and with --vocoder 3 or 4"
    _add(parser, "--n-iter", "iterations of refinement, for noisy magnitudes", shown, type=int, default=0)
    _add_switch(parser, "--robust", "keep the waveform under noise, at a cost in time")
    _add_switch(parser, "--vocoder", "invert a mel with the small network of MelVocoder")
    _add_switch(parser, "--full-band", "with --vocoder: fill the band above the mel's filters")
    _add_switch(parser, "--predicted", "with --vocoder: give back the noise that a model's mel has lost")


def _add_device(parser: argparse.ArgumentParser) -> None:
    _add(parser, "--device", "cpu, cuda or cuda:N", "the GPU, if there is one")


def _add_batch(parser: argparse.ArgumentParser) -> None:
    _add(parser, "inputs", "a file, or a folder whose tree is mirrored in OUT", nargs="+", type=Path, metavar="INPUT")
    _add(parser, "-o --output", "a folder; for one file, also a file name", type=Path, required=True, metavar="OUT")
    _add_switch(parser, "--overwrite", "replace existing outputs instead of keeping them")
    _add(parser, "--batch-size", "the most files per batch", type=_count, default=32)
    _add_device(parser)
    _add(parser, "--devices", "processes per machine, each with its own GPU if there are any", 1, type=_count)
    _add(parser, "--num-nodes", "machines, under torchrun or SLURM", 1, type=_count)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse a command line. ``--recipe`` is read first, since each recipe adds options of its own."""
    first = argparse.ArgumentParser(add_help=False)
    first.add_argument("--recipe", nargs="?")
    recipe = first.parse_known_args(argv)[0].recipe
    return build_parser(recipe if recipe in RECIPES else None).parse_args(argv)


def build_parser(recipe: str | None = None) -> argparse.ArgumentParser:
    """The parser. It sets ``command``, the ``module`` that holds the function of that name, and ``typed``."""
    about = f"The waveform back from STFT magnitudes. Reads {_FORMATS}; writes WAV and FLAC."
    parser = argparse.ArgumentParser("stftpr", description=about, epilog="example: stftpr roundtrip")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, module: str, summary: str, example: str, more: str = "") -> argparse.ArgumentParser:
        about = f"{summary[0].upper()}{summary[1:]}. {more}"
        epilog = f"example: stftpr {name} {example}"
        sub = commands.add_parser(name, help=summary, description=about, epilog=epilog, conflict_handler="resolve")
        sub.set_defaults(module=module, typed=())
        return sub

    summary = "measure, invert, and compare with Griffin-Lim"
    sub = command("roundtrip", "roundtrip", summary, "speech.wav -o back.wav", f"Reads {_FORMATS}.")
    _add(sub, "file", "a recording", "a synthetic signal", nargs="?", type=Path, metavar="FILE")
    _add(sub, "-o --output", "where to write the result, as .wav or .flac", type=Path, metavar="OUT.wav")
    _add(sub, "--griffin-lim", "where to write Griffin-Lim's", type=Path, metavar="OUT.wav")
    via = "what is kept: several windows' magnitudes, or one spectrogram or 80 mels, whose n_fft defaults to 1024"
    _add(sub, "--via", via, choices=("windows", "spectrogram", "mel"), default="windows")
    text = "multiply each magnitude by 1 plus this much Gaussian noise; the paper has 0.05"
    _add(sub, "--noise", text, type=_level, default=0.0, metavar="LEVEL")
    _add_inversion(sub)
    _add_device(sub)
    _add_windows(sub, "With no size given, hermite and gauss are those of --for-audio.")

    more = (
        f"Reads {_FORMATS}. A measurement is 20 × as large as a 16-bit WAV; with hermite or gauss windows it is 330 × "
        "or more, and 65 × at larger hops. In float16 it is half that."
    )
    sub = command("measure", "convert", "turn audio files into measurement files", "recordings/ -o measured/", more)
    _add_batch(sub)
    _add(sub, "--precision", "of the stored magnitudes", choices=("float32", "float16", "float64"), default="float32")
    _add_windows(sub)

    more = (
        "Reads .npz measurements, and spectrograms ([channel,] freq or mel, frame) that are alone in a .npy, .npz, "
        ".pt, .pth or .safetensors file, or drawn in a PNG or JPEG. Writes WAV or FLAC."
    )
    sub = command("invert", "convert", "turn magnitudes into audio files", "measured/ -o restored/", more)
    _add_batch(sub)
    _add(sub, "--format", "wav is float32, and flac 24 bit", "wav", choices=("wav", "wav16", "wav24", "flac"))
    _add_inversion(sub)
    _add_spectrogram(sub)
    if recipe:
        _add_recipe(sub, recipe)

    sub = command("info", "inspect", "describe a measurement file", "measured/speech.npz")
    _add(sub, "file", "a .npz from stftpr measure", type=Path, metavar="FILE")

    sub = command("plot", "inspect", "draw a measurement file", "measured/speech.npz -o speech.png")
    _add(sub, "file", "a .npz from stftpr measure", type=Path, metavar="FILE")
    _add(sub, "-o --output", "the picture, or its folder", "FILE with the suffix .png", metavar="OUT.png")
    _add_switch(sub, "--overwrite", "replace an existing picture")
    return parser
