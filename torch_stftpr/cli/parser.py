"""The arguments of every command."""

import argparse
from pathlib import Path

from .. import __version__


def _count(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, but is {text!r}")
    return int(text)


def _add_windows(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("windows")
    add = group.add_argument
    add("--windows", choices=("polarized", "hermite", "gauss"), default="polarized", help="the family (polarized)")
    add("--n-fft", type=_count, help="samples per frame (polarized 512; at hop 1 hermite 64, gauss 32; else 16 hops)")
    add("--hop-length", type=_count, help="samples between frames (polarized n_fft/4; otherwise 1)")
    add("--degrees", type=int, nargs="+", metavar="N", help="hermite: degrees (0 5 10 15 20; at larger hops 0 1 2 3)")
    add("--n-windows", type=_count, help="gauss: the number of angles (10; at larger hops 4)")
    add("--dilation", type=float, help="gauss: the dilation (4; at larger hops 2)")


def _add_inversion(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--n-iter", type=int, default=0, help="refinement steps, for noisy magnitudes (0)")
    parser.add_argument("--robust", action="store_true", help="keep the waveform under noise, at a cost in time")


def _add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="cpu, cuda or cuda:N (the GPU, if there is one)")


def _add_batch(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", type=Path, metavar="INPUT", help="a file, or a folder whose tree is mirrored under OUT")
    add("-o", "--output", type=Path, required=True, metavar="OUT", help="a folder; for one file, also a file name")
    add("--overwrite", action="store_true", help="replace existing outputs instead of keeping them")
    add("--batch-size", type=_count, default=32, help="the most files per batch (32)")
    _add_device(parser)
    add("--devices", type=_count, help="processes per machine, each with its own GPU if there are any (1)")
    add("--num-nodes", type=_count, help="machines, under torchrun or SLURM (1)")


def build_parser() -> argparse.ArgumentParser:
    """The parser, which sets ``command`` and the ``module`` that holds the function of that name."""
    parser = argparse.ArgumentParser(
        "stftpr", description="The waveform back from multi-window STFT magnitudes.", epilog="example: stftpr roundtrip"
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, module: str, summary: str, example: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, epilog=f"example: stftpr {name} {example}")
        sub.set_defaults(module=module)
        return sub

    sub = command("roundtrip", "roundtrip", "measure, invert, and compare with Griffin-Lim", "speech.wav -o back.wav")
    sub.add_argument("file", nargs="?", type=Path, metavar="FILE", help="a recording (a made signal)")
    sub.add_argument("-o", "--output", type=Path, metavar="OUT.wav", help="where to write the reconstruction")
    _add_inversion(sub)
    _add_device(sub)
    _add_windows(sub)

    sub = command("measure", "convert", "turn audio files into measurement files", "recordings/ -o measured/")
    _add_batch(sub)
    precisions = ("float32", "float16", "float64")
    sub.add_argument("--precision", choices=precisions, default="float32", help="of the stored magnitudes (float32)")
    _add_windows(sub)

    sub = command("invert", "convert", "turn measurement files into audio files", "measured/ -o restored/")
    _add_batch(sub)
    sub.add_argument("--format", choices=("wav", "wav16", "wav24", "flac"), help="wav is float32, flac 24 bit (wav)")
    _add_inversion(sub)

    sub = command("info", "inspect", "describe a measurement file", "measured/speech.npz")
    sub.add_argument("file", type=Path, metavar="FILE")

    sub = command("plot", "inspect", "draw a measurement file", "measured/speech.npz -o speech.png")
    sub.add_argument("file", type=Path, metavar="FILE")
    sub.add_argument("-o", "--output", type=Path, metavar="OUT.png", help="the picture (FILE with the suffix .png)")
    sub.add_argument("--overwrite", action="store_true", help="replace an existing picture")
    return parser
