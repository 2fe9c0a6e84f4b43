"""The base class of every module: its constant tables, its checked settings, and what a pickle of it holds."""

import copy
import warnings
from collections.abc import Callable
from importlib import import_module
from typing import Any

import torch
from torch import Tensor, nn

from .numerics import cast_like, dtype_like
from .runtime import double_device, is_concrete

# Releases up to 0.3.0 wrote no version, which counts as 0. ``_releases.upgrades`` converts the older ones.
PICKLE_VERSION = 2
_PACKAGE = __name__.partition(".")[0]
_TORCH_STATE = frozenset(vars(nn.Module()))


class TableModule(nn.Module):
    """A module with constant tensors that follow its device, but keep their dtype and stay out of its state.

    Buffers would not do: ``.half()`` rounds them for good, and ``.to(torch.float32)`` drops imaginary parts.
    """

    fixed: tuple[str, ...] = ()  # the settings that cannot change, since tables were built from them
    validators: dict[str, Callable[[str, Any], Any]] = {}  # check the other settings whenever they are set
    _derived: frozenset[str] = frozenset()  # the attributes that a pickle leaves out, since the constructor makes them

    def __init__(self) -> None:
        self._set_by_subclass = frozenset(vars(self))
        super().__init__()
        self._host_tables: dict[str, Tensor] = {}
        # No copy is ever dropped, since a captured CUDA graph may still read it. DataParallel's replicas share them.
        self._copies: dict[tuple[str, torch.device, torch.dtype], Tensor] = {}

    def pickle_as(self, **arguments: Any) -> None:
        """Have pickles hold these ``arguments`` of the constructor, in place of all that it has built so far."""
        built = {*vars(self), *self._modules, "_derived"} - self._set_by_subclass
        self._derived = frozenset({*built, *arguments} - _TORCH_STATE - {"_host_tables", "_arguments", "_changes"})
        self._arguments = arguments
        self._changes: dict[str, Any] = {}  # the settings that are assigned from now on

    def register_table(self, name: str, value: Tensor, device: torch.device | str = "cpu") -> None:
        """Keep ``value`` as the attribute ``name``."""
        with torch.inference_mode(False):
            self._host_tables[name] = value.detach().cpu().resolve_conj().clone()
        setattr(self, name, self._copy(name, double_device(torch.device(device)), value.dtype))

    def constant(self, name: str) -> Tensor:
        """A table as it was registered, on the CPU: to build other tables from, wherever the module is."""
        return self._host_tables[name]

    def table(self, name: str, like: Tensor) -> Tensor:
        """A table on the device of ``like`` and in its precision, wherever the module is. It is copied only once."""
        if torch.compiler.is_compiling():
            return cast_like(getattr(self, name), like)
        copy = self._copies.get((name, like.device, like.dtype))  # The usual case, which a stream meets on each frame.
        return self._copy(name, like.device, dtype_like(getattr(self, name), like)) if copy is None else copy

    def _copy(self, name: str, device: torch.device, dtype: torch.dtype) -> Tensor:
        key = (name, device, dtype)
        if key in self._copies:
            return self._copies[key]
        with torch.inference_mode(False):
            copy = self._host_tables[name].to(dtype).to(device)
        return self._copies.setdefault(key, copy) if is_concrete(copy) or copy.is_meta else copy

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        for name, table in self._host_tables.items():
            probe = torch.empty(0, dtype=torch.uint8, device=getattr(self, name).device)
            setattr(self, name, self._copy(name, double_device(fn(probe).device), table.dtype))
        return super()._apply(fn, recurse)

    def __setattr__(self, name: str, value: Any) -> None:
        is_property = isinstance(getattr(type(self), name, None), property)
        if name in self.fixed and (name in self.__dict__ or is_property):
            if value != getattr(self, name):
                kind = type(self).__name__
                raise AttributeError(
                    f"{name} is fixed once a {kind} is built, so it cannot change from {getattr(self, name)!r} to "
                    f"{value!r}. Build a new {kind}."
                )
            return
        if name in self.validators:
            value = self.validators[name](name, value)
        super().__setattr__(name, value)
        is_setting = self._derived and name[0] != "_" and name not in self._host_tables
        if is_setting and (name in self._derived or is_property):
            self._changes = self._changes | {name: value}

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        """A copy of every attribute. Building the module anew would fail where torch copies it with fake tensors."""
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(super().__getstate__() | {"_copies": {}}, memo))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        def kept(entries: dict[str, Any]) -> dict[str, Any]:
            return {name: value for name, value in entries.items() if name not in self._derived}

        state = kept(super().__getstate__())
        state |= {name: kept(state[name]) for name in ("_modules", "_host_tables")}
        # An empty tensor stands for the device of the tables, so that torch.load's map_location moves them.
        tables = [getattr(part, name) for part in self._built_parts() for name in getattr(part, "_host_tables", ())]
        placement = tables[0].new_empty(0) if tables else None
        return state | {"_copies": {}, "_placement": placement, "_pickle_version": PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get("_pickle_version") != PICKLE_VERSION:
            state = import_module(f"{_PACKAGE}._releases.upgrades").upgraded(type(self), state)
        state = {name: value for name, value in state.items() if name != "_pickle_version"}
        placement = state.pop("_placement", None)
        super().__setstate__(state)
        if "_arguments" in state:
            self._rebuild(state, placement)

    def _rebuild(self, state: dict[str, Any], placement: Tensor | None) -> None:
        """Run the package's constructor, repeat the later assignments, and put back the rest of a pickled ``state``."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The user saw these when the module was first built.
            package_class(type(self)).__init__(self, **state["_arguments"])
        for part in self._built_parts():
            part.training = state["training"]
            if placement is not None:
                part._apply(lambda tensor: tensor.to(placement.device), recurse=False)
        for name, value in state["_changes"].items():
            setattr(self, name, value)
        merged = {name: vars(self)[name] | state[name] for name in ("_modules", "_host_tables")}
        vars(self).update(state | merged | {"_arguments": self._arguments})

    def _built_parts(self) -> list[nn.Module]:
        """This module and those that its constructor built, without those that were passed to it."""
        if not self._derived:
            return []
        given = {part for x in self._arguments.values() if isinstance(x, nn.Module) for part in x.modules()}
        built = [child for name, child in self.named_children() if name in self._derived]
        return [self, *(part for child in built for part in child.modules() if part not in given)]

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # torchaudio's Spectrogram and GriffinLim store their window. A model that held one must load after the swap.
        state_dict.pop(prefix + "window", None)
        super()._load_from_state_dict(state_dict, prefix, *args)


def package_class(kind: type) -> Any:
    """The class of this package that ``kind`` is, or that a user's subclass ``kind`` derives from."""
    return next(base for base in kind.__mro__ if base.__module__.startswith(f"{_PACKAGE}."))
