"""How the code meets torch: tracing, devices, the CPU's cache, and the memory of a backward pass."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

Result = TypeVar("Result")

# Values per block of work on the CPU. Larger temporaries fall out of the cache and are paged in anew on every call.
CPU_BLOCK = 2_000_000
SINGLE_PRECISION_DEVICES = ("mps",)
# An older compiler cannot ask whether a size is free, and makes a graph for each answer to a condition.
FREE_SIZES_SINCE = "2.10"
_TRACES_FREE_SIZES = torch.__version__ >= FREE_SIZES_SINCE


def is_transformed(x: Tensor) -> bool:
    """Whether ``x`` is being traced or compiled, is dual, or is in ``torch.func``."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or torch._C._functorch.is_functorch_wrapped_tensor(x):
        return True
    return forward_ad.unpack_dual(x).tangent is not None


def is_concrete(x: Tensor) -> bool:
    """Whether ``x`` holds values that Python may read or keep: not transformed, fake or meta."""
    return not is_transformed(x) and type(x) in (Tensor, nn.Parameter) and not x.is_meta


def on_host(x: Tensor) -> bool:
    """Whether ``x`` can be read without waiting for a device."""
    return x.device.type == "cpu" and is_concrete(x)


def surely(condition: bool) -> bool:
    """Whether a ``condition`` on sizes is known to hold. It is False where a traced graph leaves a size free."""
    if not (_TRACES_FREE_SIZES and torch.compiler.is_compiling()):
        return bool(condition)
    from torch.fx.experimental.symbolic_shapes import statically_known_true  # It is slow to import.

    return statically_known_true(condition)


def is_free(size: int) -> bool:
    """Whether a traced graph leaves this ``size`` free."""
    return not (surely(size % 2 == 0) or surely(size % 2 == 1))


def refuse_jit_trace(what: str) -> None:
    """Raise under ``torch.jit.trace``, which makes a tensor of each size."""
    if torch.jit.is_tracing():
        raise RuntimeError(f"torch.jit.trace cannot record {what}. Use torch.export.export.")


def is_capturing(x: Tensor) -> bool:
    """Whether work on ``x`` is being recorded as a CUDA graph."""
    return x.is_cuda and torch.cuda.is_current_stream_capturing()


def needs_gradient(x: Tensor) -> bool:
    """Whether operations on ``x`` are recorded for a backward pass."""
    return x.requires_grad and torch.is_grad_enabled()


def is_differentiated(x: Tensor) -> bool:
    """Whether a derivative may be taken through ``x``, now or in a graph that is being traced."""
    if torch.compiler.is_compiling():
        return torch.is_grad_enabled()
    return needs_gradient(x) or is_transformed(x)


def is_plain_cpu(x: Tensor) -> bool:
    """Whether work on ``x`` is eager, on the CPU and without gradients: where a shortcut may read its values."""
    return on_host(x) and not needs_gradient(x)


def double_device(device: torch.device) -> torch.device:
    """The device for work in double precision: ``device`` itself, or the CPU for Apple's MPS, which has none."""
    return torch.device("cpu") if device.type in SINGLE_PRECISION_DEVICES else device


def recomputed(function: Callable[..., Result], *tensors: Tensor | None) -> Result:
    """``function(*tensors)``, which a backward pass runs again instead of keeping what it computed on the way.

    ``torch.func`` does not allow that, and a compiler makes its own choice.
    """
    present = [x for x in tensors if x is not None]
    if not any(map(needs_gradient, present)) or any(map(is_transformed, present)):
        return function(*tensors)
    return checkpoint(function, *tensors, use_reentrant=False, preserve_rng_state=False)


def cache_blocks(x: Tensor, *others: Tensor | None, growth: float = 1) -> list[tuple[Any, ...]]:
    """The arguments in slices of their first axis that fit the CPU's cache. On any other device they stay whole.

    ``growth`` is the number of values that will be worked on, for each one of ``x``.
    """
    size = max(1, int(CPU_BLOCK / growth / math.prod(x.shape[1:]))) if on_host(x) else 0
    if not size or size >= len(x):
        return [(x, *others)]
    blocks = x.split(size)
    columns = [[None] * len(blocks) if other is None else other.split(size) for other in others]
    return list(zip(blocks, *columns, strict=True))


def in_blocks(function: Callable[..., Tensor], x: Tensor, *others: Tensor | None, growth: float = 1) -> Tensor:
    """``function(x, *others)``, computed on each of the ``cache_blocks``."""
    results = [function(*block) for block in cache_blocks(x, *others, growth=growth)]
    return torch.cat(results) if len(results) > 1 else results[0]


def empty_result(x: Tensor, shape: Sequence[int], is_complex: bool = False) -> Tensor:
    """The result for an empty batch, which FFT libraries refuse, still attached to the graph of ``x``."""
    result = x.sum().real.expand(*shape).clone()
    return torch.complex(result, result) if is_complex else result
