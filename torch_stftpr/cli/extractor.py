"""``--extractor``: from a function's name to the description of its front end."""

import runpy
import sys
from argparse import Namespace
from collections.abc import Callable
from functools import reduce
from importlib import import_module
from pathlib import Path
from typing import Any

from torch import Tensor

from ..files import read_audio
from ..frontends.description import FrontEnd
from ..frontends.inverse import describe_front_end
from ..stft.resampling import Resampler
from .file_kinds import AUDIO, reading


def _function(name: str) -> Callable[[Any], Any]:
    """What ``MODULE:FUNCTION`` names. The module may lie in the current folder, or be given as a file."""
    module, _, attribute = name.rpartition(":")
    if not (module and attribute):
        raise ValueError(f"--extractor must be MODULE:FUNCTION, but is {name!r}. For mel() in audio.py give audio:mel.")
    sys.path.append(str(Path(module).parent if module.endswith(".py") else Path.cwd()))
    try:
        loaded = Namespace(**runpy.run_path(module)) if module.endswith(".py") else import_module(module)
        function = reduce(getattr, attribute.split("."), loaded)
    except Exception as error:  # It is the user's code, and may raise anything.
        raise ValueError(
            f"--extractor must name a function that can be imported, but {name} gives {type(error).__name__}: {error}. "
            "Run the command in the module's folder, or give its path, as in code/audio.py:mel."
        ) from error
    if not callable(function):
        raise ValueError(f"--extractor must name a function, but {name} is a {type(function).__name__}. Check it.")
    return function


def _like(path: Path, sample_rate: int) -> Tensor:
    with reading(path, AUDIO):
        channels, rate = read_audio(path)
    return Resampler(rate, sample_rate)(channels.mean(0, keepdim=True))[0]


def extractor_front_end(arguments: Namespace) -> FrontEnd:
    """The description of the function that ``--extractor`` names."""
    if arguments.recipe:
        raise ValueError("--extractor and --recipe each describe the features whole, but both were given. Drop one.")
    if not arguments.sample_rate:
        raise ValueError("--extractor is called on test signals, whose rate is missing. Add --sample-rate.")
    function = _function(arguments.extractor)
    like = _like(arguments.like, arguments.sample_rate) if arguments.like else None
    return describe_front_end(function, arguments.sample_rate, like)
