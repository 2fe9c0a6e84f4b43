"""Tells what kind of file a command was given in error, and what the user can do with it."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..files import FileError
from ..files.measurements.reader import is_measurement
from ..files.paths import AUDIO_SUFFIXES
from ..files.spectrograms import array_names
from ..files.tensors import how_to_convert

AUDIO = "audio"
MEASUREMENT = "a measurement"
ARRAY = "an array of NumPy"
PICTURE = "a picture"
_TORCH = "a file of torch.save"
_SAFETENSORS = "a safetensors file"
_PICKLE = "a pickle"

_BY_START = {
    b"\x93NUMPY": ARRAY,
    b"RIFF": AUDIO,
    b"fLaC": AUDIO,
    b"OggS": AUDIO,
    b"\x89PNG": PICTURE,
    b"\xff\xd8\xff": PICTURE,
    b"\x89HDF": "an HDF5 file",
    b"MATLAB": "a file of MATLAB",
    b"\x80\x02\x8a\x0a": _TORCH,
    **{bytes([0x80, protocol]): _PICKLE for protocol in (2, 3, 4, 5)},
}
_BY_SUFFIX = {
    **dict.fromkeys(AUDIO_SUFFIXES, AUDIO),
    **dict.fromkeys((".txt", ".csv", ".tsv", ".json"), "text"),
    ".safetensors": _SAFETENSORS,
    ".ark": "an archive of Kaldi",
}
_SAVE = "Load its values with the tool that wrote it, save them as a .npy, and give that to stftpr invert."
_ADVICE = {
    AUDIO: "Use stftpr measure to keep its magnitudes, or stftpr roundtrip to hear what comes back.",
    MEASUREMENT: "Use stftpr invert, info or plot.",
    ARRAY: "Use stftpr invert, with the settings that it was made with. For a waveform, save it as WAV.",
    _SAFETENSORS: "Use stftpr invert, with the settings that it was made with.",
    PICTURE: "Use stftpr invert with --recipe riffusion or audio_diffusion, or with its settings and --db-range.",
    _PICKLE: f"No pickle is read, since it can run code. {_SAVE}",
}


def _kind(path: Path) -> str | None:
    """The kind of a file, told by its content or else by its suffix. Nothing in it is unpickled."""
    with suppress(OSError, zipfile.BadZipFile):
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                if any(name.endswith("data.pkl") for name in archive.namelist()):
                    return _TORCH
            names = array_names(path)
            return MEASUREMENT if is_measurement(names) else ARRAY if names else "a ZIP archive"
        with path.open("rb") as stream:
            start = stream.read(8)
        found = (kind for magic, kind in _BY_START.items() if start.startswith(magic))
        return next(found, _BY_SUFFIX.get(path.suffix.lower()))
    return None


def wrong_kind(path: Path, *wanted: str) -> FileError | None:
    """The error for a file that is known to be of none of the ``wanted`` kinds."""
    kind = _kind(path)
    if kind is None or kind in wanted:
        return None
    advice = _ADVICE.get(kind, "Pass a recording." if AUDIO in wanted else _SAVE)
    if kind == _TORCH:
        advice = f"Such a file is read only as a spectrogram, with the suffix .pt or .pth. {how_to_convert(path)}"
    return FileError(path, f"it must be {' or '.join(wanted)}, but is {kind}. {advice}")


@contextmanager
def reading(path: Path, *wanted: str) -> Iterator[None]:
    """If ``path`` cannot be read because it is of another kind, say that instead."""
    try:
        yield
    except FileError as error:
        raise wrong_kind(path, *wanted) or error from error.__cause__
