"""Writing a file whole or not at all, also when several processes write it at once."""

import os
import platform
import secrets
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

from .paths import FileError, PathLike

_HOST = f"{zlib.crc32(os.fsencode(platform.node())):08x}"
# A part of another machine's process counts as left over once it is this many seconds old.
_ABANDONED = 24 * 3600


def _is_left_over(part: Path) -> bool:
    _, host, process, _ = part.name.split("-")
    if time.time() - part.stat().st_mtime > _ABANDONED:
        return True
    if host != _HOST or int(process) == os.getpid():
        return False
    if os.name == "nt":  # Windows refuses to delete a file that a living process has open.
        return True
    try:
        os.kill(int(process), 0)
    except ProcessLookupError:
        return True
    return False


@lru_cache(maxsize=1024)
def _clear_up(folder: Path, second: int) -> None:
    """Delete the parts that killed processes left. A large folder is slow to list, so once for each ``second``."""
    for part in folder.glob(".stftpr-*-*-*.part"):
        with suppress(OSError, ValueError, OverflowError):
            if _is_left_over(part):
                part.unlink()


@contextmanager
def whole_file(path: PathLike) -> Iterator[BinaryIO]:
    """A stream that becomes the file ``path`` only if the block completes.

    Until then it is a hidden ``.part`` file with a name of its own. If the process is killed, the next one that
    writes into the folder deletes it.
    """
    target = Path(path)
    part = target.with_name(f".stftpr-{_HOST}-{os.getpid()}-{secrets.token_hex(4)}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        _clear_up(target.parent.absolute(), int(time.monotonic()))
        with open(part, "x+b") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        part.replace(target)
    except BaseException as error:
        with suppress(OSError):
            part.unlink()
        if isinstance(error, OSError):
            raise FileError(path, error) from error
        raise
