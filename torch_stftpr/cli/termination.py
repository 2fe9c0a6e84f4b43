"""SIGTERM as an exception."""

import signal
from typing import NoReturn


class Terminated(BaseException):
    """Raised on SIGTERM, so that unfinished files are deleted on the way out."""


def terminate(*_: object) -> NoReturn:
    """The handler of SIGTERM. Any further one is ignored, so that it cannot cut the clearing up short."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    raise Terminated
