"""Finding files, telling them apart, and the limits on their size."""

import os
import tempfile
import unicodedata
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from ..core.warning import warn

PathLike = str | os.PathLike[str]

# Where two files in a folder would share an output, one with a suffix of the first kind goes before the other.
COMMON_SUFFIXES = tuple(".wav .wave .flac .ogg .oga .opus .mp3 .aif .aiff .aifc .au .caf".split())  # noqa: SIM905
_OTHER_SUFFIXES = (
    ".m4a .m4b .aac .mp2 .mpga .wma .wv .ape .tta .ac3 .eac3 .amr .spx .mka .weba .sph .nist .w64 .rf64 .bwf .snd .voc "
    ".sf .ircam .paf .svx .8svx .mp4 .m4v .mov .3gp .mkv .webm .ogv .avi .wmv .asf"
)
AUDIO_SUFFIXES = (*COMMON_SUFFIXES, *_OTHER_SUFFIXES.split())
# A header that claims more than these is refused before anything is allocated.
LIMITS = {
    "channels": 256,
    "sample_rate": 10_000_000,
    "length": 2**36,
    "n_fft": 65_536,
    "n_windows": 256,
    "pixels": 2**25,
}


class FileError(ValueError):
    """A file that cannot be read or written. The message is one line, and starts with its path.

    Args:
        path: the path of the file.
        cause: what is wrong with it.
    """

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


def walk(folder: Path, unreadable: Callable[[FileError], object], without: Path | None = None) -> Iterator[Path]:
    """The files under ``folder``, but not macOS's ``._`` companions, nor those under the folder ``without``.

    Linked folders are followed after all the real ones, and each folder is entered once, so a loop does no harm.
    """
    seen = set() if without is None else {os.path.realpath(without)} - {os.path.realpath(folder)}
    banned = [Path(path) for path in seen]
    real = [folder]
    linked = list[Path]()
    while real or linked:
        here = real.pop() if real else linked.pop(0)
        if (place := os.path.realpath(here)) in seen or (
            here.is_symlink() and any(map(Path(place).is_relative_to, banned))
        ):
            continue
        seen.add(place)
        try:
            with os.scandir(here) as listing:
                entries = sorted(listing, key=lambda entry: entry.name)
        except OSError as error:
            unreadable(FileError(here, f"the folder cannot be read: {error.strerror}."))
            continue
        for entry in entries:
            if os.path.isdir(entry) if entry.is_symlink() else entry.is_dir():
                (linked if entry.is_symlink() else real).append(here / entry.name)
            elif not entry.name.startswith("._"):
                yield here / entry.name


def find_files(folder: PathLike, suffixes: Collection[str] = AUDIO_SUFFIXES) -> list[Path]:
    """Returns the files under ``folder`` with one of ``suffixes`` in any case, sorted.

    Linked folders are followed. One that cannot be read gives a warning.

    Args:
        folder: where to look, at any depth.
        suffixes: the endings to look for, in lower case, with their dot; by default those of audio.
    """
    paths = walk(Path(folder), lambda error: warn(str(error)))
    return sorted(path for path in paths if path.suffix.lower() in suffixes)


def folded(path: PathLike) -> str:
    """``path`` as a file system sees it that ignores case and the composition of accents."""
    return unicodedata.normalize("NFC", os.fspath(path)).casefold()


def ignores_case(path: Path) -> bool:
    """Whether the file system at ``path``, which need not exist yet, takes ``A`` and ``a`` for one name."""
    folder = next(parent for parent in (path.absolute(), *path.absolute().parents) if parent.is_dir())
    with tempfile.NamedTemporaryFile(prefix=".stftpr-", dir=folder) as probe:
        return (folder / Path(probe.name).name.upper()).exists()


def same_file(first: Path, second: Path) -> bool:
    """Whether two paths name one file. Inode numbers would not tell on every file system."""
    first = first.resolve()
    second = second.resolve()
    return first == second or (folded(first) == folded(second) and ignores_case(first))
