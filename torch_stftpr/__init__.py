"""The waveform back from STFT magnitudes, mel spectrograms and other features.

Names load on first use, so that the command line can print its help without importing torch.
"""

from importlib import import_module
from pkgutil import iter_modules
from typing import TYPE_CHECKING, Any

from . import _releases  # noqa: F401  (it lets old pickles find their classes)

__version__ = "0.5.0"

_SUBMODULES = {module.name for module in iter_modules(__path__) if not module.name.startswith("_")}

if TYPE_CHECKING:
    from ._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        if name in _SUBMODULES:
            return import_module(f".{name}", __name__)
        if name == "__all__" or not name.startswith("_"):
            api = import_module("._api", __name__)
            globals().update({key: getattr(api, key) for key in api.__all__}, __all__=api.__all__)
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *_SUBMODULES})
