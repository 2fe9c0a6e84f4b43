"""Our layers' operations in forms that ONNX has, and that onnxruntime does well. So no layer holds code for ONNX."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from . import dft
from .planes import Planes, has_planes, on_planes

# A running minimum reaches two to this power of positions.
_SCAN_ROUNDS = 20


def _unfold(x: Tensor, axis: int, size: int, step: int) -> Tensor:
    """Frames as runs of whole hops. The exporter would gather each sample alone."""
    if axis not in (-1, x.ndim - 1) or step == 1:
        return x.unfold(axis, size, step)
    n_frames = (x.shape[-1] - size) // step + 1
    count = -(-size // step)
    hops = F.pad(x, (0, (n_frames + count - 1) * step - x.shape[-1])).unflatten(-1, (n_frames + count - 1, step))
    frames = torch.cat([hops[..., shift : shift + n_frames, :] for shift in range(count)], -1)
    return frames if count * step == size else frames[..., :size]


def _atan2(y: Tensor, x: Tensor) -> Tensor:
    """``atan2`` in single precision, the only one that onnxruntime has. That is enough for an angle."""
    if x.dtype != torch.float64:
        return torch.atan2(y, x)
    size = torch.maximum(x.abs(), y.abs())
    size = size + (size == 0)
    return torch.atan2((y / size).float(), (x / size).float()).double()


def _frexp(x: Tensor) -> Any:
    exponent = x.abs().log2().floor() + 1
    return torch.return_types.frexp((x * 2**-exponent, exponent))


def _scan(better: Callable[[Tensor, Tensor], Tensor]) -> Callable[[Tensor, int], Any]:
    """``cummin`` or ``cummax`` by doubling the reach, in a number of rounds that does not depend on the length."""

    def scan(x: Tensor, axis: int) -> Any:
        x = x.movedim(axis, 0).contiguous()
        places = torch.arange(x.shape[0])
        index = places.view(-1, *[1] * (x.ndim - 1)).expand_as(x)
        for power in range(_SCAN_ROUNDS):
            source = (places - 2**power).clamp_min(0)
            earlier = x.index_select(0, source)
            wins = better(earlier, x)
            x = torch.where(wins, earlier, x)
            index = torch.where(wins, index.index_select(0, source), index)
        return torch.return_types.cummin((x.movedim(0, axis), index.movedim(0, axis)))

    return scan


def _add(first: Tensor, second: Any, alpha: float = 1) -> Tensor:
    """``torch.add`` with an exact ``alpha``, which the exporter would round to single precision."""
    return first + (
        second if alpha == 1 else (second.to(first.dtype) if isinstance(second, Tensor) else second) * alpha
    )


def _pow(x: Tensor, exponent: Any) -> Tensor:
    if isinstance(exponent, Tensor) or exponent not in (0.5, 1, 2):
        return x**exponent
    return x if exponent == 1 else x * x if exponent == 2 else x.sqrt()


_REAL: dict[str, Callable[..., Any]] = {
    "add": _add,
    "amax": lambda x, *axes, **options: x.amax(*axes, **options) if axes or options else x.max(),
    "atan2": _atan2,
    "complex": lambda real, imag: Planes(*torch.broadcast_tensors(real, imag)),
    "cos": lambda x: (x + math.pi / 2).sin() if x.dtype == torch.float64 else x.cos(),  # Old runtimes lack that one.
    "cummax": _scan(torch.gt),
    "cummin": _scan(torch.lt),
    "frexp": _frexp,
    "lerp": lambda start, end, share: start + (end - start) * share,
    "pow": _pow,
    "square": lambda x: x * x,
    "unfold": _unfold,
    "view_as_complex": lambda x: Planes(x[..., 0], x[..., 1]),
}


class Lowering(TorchFunctionMode):
    """While it is entered, each complex result is ``Planes``, and the functions above stand in for torch's."""

    def __init__(self) -> None:
        super().__init__()
        self._factors = cache(dft.factors)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        options = kwargs or {}
        name = func.__name__.strip("_") if func.__name__.endswith("__") else func.__name__
        if name in ("fft_fft", "fft_rfft", "fft_irfft"):
            return getattr(self, name)(*args, **options)
        if has_planes(args):
            return on_planes(func, *args, **options)
        return _REAL.get(name, func)(*args, **options)

    def fft_fft(self, frames: Planes | Tensor) -> Planes:
        return _as_planes(torch.fft.fft(_as_complex(frames) if isinstance(frames, Planes) else frames))

    def fft_rfft(self, frames: Tensor, size: Any = None) -> Planes:
        """Only an FFT along time is given a ``size``. That follows the length, so ONNX's own DFT must do it."""
        if size is None:
            return dft.rfft(frames, self._factors(frames.shape[-1], frames.dtype, False))
        return _as_planes(torch.fft.rfft(frames, size))

    def fft_irfft(self, stft: Planes, size: Any) -> Tensor:
        if isinstance(size, int):
            return dft.irfft(stft, size, self._factors(size, stft.real.dtype, True))
        return torch.fft.irfft(_as_complex(stft), size)


def _as_planes(z: Tensor) -> Planes:
    return Planes(*torch.view_as_real(z).unbind(-1))


def _as_complex(z: Planes) -> Tensor:
    return torch.view_as_complex(torch.stack([z.real, z.imag], -1))
