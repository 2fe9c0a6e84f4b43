"""Lets the pickles of releases up to 0.4.0 load, although the files that they name have moved or are gone.

A public class is handed out from its present place. Any other class becomes a ``Remnant``, which only holds the
pickled attributes. ``upgrades`` reads those, and builds today's module. This file must not import torch.
"""

import sys
from functools import cache
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = __name__.partition(".")[0]
# The files and folders at the top of the package that those releases had.
_OLD_PATHS = ("framing", "inversion", "measurement", "resampling", "undo", "windows")


class Remnant:
    """An internal object of an earlier release. ``fields`` holds the values of a named tuple."""

    fields: tuple[Any, ...]

    def __new__(cls, *fields: Any) -> "Remnant":
        remnant = super().__new__(cls)
        remnant.fields = fields
        return remnant


@cache
def _old_class(name: str) -> Any:
    if not name[:1].isupper():
        raise AttributeError(f"{name} is internal to {_PACKAGE}, and has moved. Use the names of docs/api.md.")
    if name == "InverseChain":
        return import_module(f"{_PACKAGE}.pipeline.inverse_chain").InverseChain
    return getattr(import_module(f"{_PACKAGE}._api"), name, None) or type(name, (Remnant,), {})


class _OldPaths:
    """The finder and loader of Python's import system for the ``_OLD_PATHS`` and all below them."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, rest = name.partition(".")
        is_old = package == _PACKAGE and rest.partition(".")[0] in _OLD_PATHS
        return ModuleSpec(name, self, is_package=True) if is_old else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python then makes an empty module."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _old_class


sys.meta_path.append(_OldPaths())
