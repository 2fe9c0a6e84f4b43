"""The base of every module: constant tables, and settings that they depend on."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from . import _releases
from ._numerics import cast_like, dtype_like
from ._runtime import double_device, is_concrete


class TableModule(nn.Module):
    """A module with constant tensors that follow its device, but keep their dtype and stay out of its state.

    Buffers would not do: ``.half()`` rounds them for good, and ``.to(torch.float32)`` drops imaginary parts.
    """

    fixed: tuple[str, ...] = ()  # the settings that cannot change, since tables were built from them
    checks: dict[str, Callable[[str, Any], Any]] = {}  # for the others: what checks a value whenever it is set

    def __init__(self) -> None:
        super().__init__()
        self._host_tables: dict[str, Tensor] = {}
        # No copy is ever dropped, since a captured CUDA graph may still read it. DataParallel's replicas share them.
        self._copies: dict[tuple[str, torch.device, torch.dtype], Tensor] = {}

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
        table = getattr(self, name)
        if torch.compiler.is_compiling():
            return cast_like(table, like)
        return self._copy(name, like.device, dtype_like(table, like))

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
        if name in self.fixed and (name in self.__dict__ or isinstance(getattr(type(self), name, None), property)):
            if value != getattr(self, name):
                kind = type(self).__name__
                raise AttributeError(
                    f"{name} is fixed once a {kind} is built, so it cannot change from {getattr(self, name)!r} to "
                    f"{value!r}. Build a new {kind}."
                )
            return
        if name in self.checks:
            value = self.checks[name](name, value)
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_copies": {}, "_pickle_version": _releases.PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {"_host_tables": {}, **state, "_copies": {}}
        version = state.pop("_pickle_version", 0)
        super().__setstate__(state)
        _releases.upgrade(self, version)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # torchaudio's Spectrogram and GriffinLim store their window. A model that held one must load after the swap.
        state_dict.pop(prefix + "window", None)
        super()._load_from_state_dict(state_dict, prefix, *args)
