"""Finding files, writing them whole or not at all, and the limits on their size."""

import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]

AUDIO_SUFFIXES = (".wav", ".wave", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff", ".aifc", ".au", ".caf")
# A header that claims more than these is refused before anything is allocated.
LIMITS = {"channels": 256, "sample_rate": 10_000_000, "length": 2**36, "n_fft": 65_536, "n_windows": 256}


class FileError(ValueError):
    """A file that cannot be read or written. The message is one line, and starts with its path."""

    def __init__(self, path: PathLike, cause: object) -> None:
        super().__init__(path, cause)

    def __str__(self) -> str:
        path, cause = self.args
        cause = getattr(cause, "error_string", None) or getattr(cause, "strerror", None) or cause
        return f"{os.fspath(path)}: {' '.join(str(cause).split())}"


def check_limits(path: PathLike, **sizes: int) -> None:
    """Refuse sizes that are not whole numbers from 1 to their entry in ``LIMITS``."""
    for name, value in sizes.items():
        if not isinstance(value, int) or not 1 <= value <= LIMITS[name]:
            raise FileError(path, f"{name} must lie in 1…{LIMITS[name]}, but is {value}. The file is empty or damaged.")


def find_files(folder: PathLike, suffixes: Collection[str] = AUDIO_SUFFIXES) -> list[Path]:
    """The files under ``folder`` with one of ``suffixes`` in any case, sorted, without macOS's ``._`` companions."""
    paths = Path(folder).rglob("*")
    return sorted(p for p in paths if p.suffix.lower() in suffixes and not p.name.startswith("._") and not p.is_dir())


@contextmanager
def whole_file(path: PathLike) -> Iterator[BinaryIO]:
    """A stream that becomes the file ``path`` only if the block completes.

    A killed process leaves a hidden ``.part`` file, which the next attempt at the same output replaces.
    """
    target = Path(path)
    part = target.with_name(f".{target.name}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        part.unlink(missing_ok=True)
        with open(part, "x+b") as stream:
            identity = os.fstat(stream.fileno())
            try:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            except BaseException:
                part.unlink(missing_ok=True)
                raise
        if not os.path.samestat(identity, part.stat()):
            raise FileError(path, "another process is writing the same output. Run one at a time.")
        part.replace(target)
    except OSError as error:
        raise FileError(path, error) from error
