"""A complex tensor as two real ones, since ONNX has no complex numbers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

# These do to each plane what they do to a complex tensor.
_PLANEWISE = {
    *("cat", "clone", "contiguous", "detach", "flatten", "flip", "index_select", "neg", "pad", "reshape"),
    *("resolve_conj", "roll", "squeeze", "sum", "unflatten", "view", "expand", "mean", "repeat_interleave"),
}


class Planes:
    """A complex tensor as two real ones, with the methods that the layers use. None works in place."""

    def __init__(self, real: Tensor, imag: Tensor) -> None:
        self.real = real
        self.imag = imag

    def __torch_function__(self, *arguments: Any) -> Any:
        """Lets ``Planes`` pass for a tensor in torch's functions, where ``Lowering`` then handles it."""
        return NotImplemented

    def __getattr__(self, name: str) -> Any:
        if name in ("device", "is_cpu", "ndim", "requires_grad", "shape"):
            return getattr(self.real, name)
        if name.startswith("_"):
            raise AttributeError(name)
        return partial(on_planes, getattr(Tensor, name), self)

    def is_complex(self) -> bool:
        return True

    @property
    def mT(self) -> "Planes":
        return Planes(self.real.mT, self.imag.mT)

    def __getitem__(self, index: Any) -> "Planes":
        return Planes(self.real[index], self.imag[index])

    def __add__(self, other: "Planes") -> "Planes":
        return _sum(self, other)

    def __sub__(self, other: "Planes") -> "Planes":
        return _sum(self, other, -1)

    def __mul__(self, other: Any) -> "Planes":
        return _product(self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Tensor | float) -> "Planes":
        return Planes(self.real / other, self.imag / other)


def _sum(first: Planes, second: Planes, alpha: float = 1) -> Planes:
    second = second if alpha == 1 else second * alpha
    return Planes(first.real + second.real, first.imag + second.imag)


def _product(first: Any, second: Any) -> Planes:
    z, other = (first, second) if isinstance(first, Planes) else (second, first)
    if isinstance(other, Planes | complex):
        return Planes(z.real * other.real - z.imag * other.imag, z.real * other.imag + z.imag * other.real)
    return Planes(z.real * other, z.imag * other)


_COMPLEX: dict[str, Callable[..., Any]] = {
    "add": _sum,
    "addcmul": lambda z, first, second: _sum(z, _product(first, second)),
    "mul": _product,
    "conj": lambda z: Planes(z.real, -z.imag),
    "view_as_real": lambda z: torch.stack([z.real, z.imag], -1),
}


def has_planes(argument: Any) -> bool:
    """Whether an ``argument`` is ``Planes``, or a sequence with some."""
    return isinstance(argument, Planes) or (isinstance(argument, list | tuple) and any(map(has_planes, argument)))


def _plane(argument: Any, part: str) -> Any:
    if not has_planes(argument):
        return argument
    return getattr(argument, part) if isinstance(argument, Planes) else [_plane(item, part) for item in argument]


def on_planes(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """A ``function`` of torch, for ``arguments`` with some ``Planes`` among them."""
    name = function.__name__.strip("_")
    if name in _COMPLEX:
        return _COMPLEX[name](*arguments, **options)
    if name not in _PLANEWISE:
        raise NotImplementedError(f"{name} of a complex tensor has no form for ONNX")
    return Planes(*(function(*_plane(arguments, part), **options) for part in ("real", "imag")))
