"""How modules meet torch: constant tables, tracing, and batches."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

# Values per block of work on the CPU. Larger temporaries fall out of the cache and are paged in anew on every call.
CPU_BLOCK = 2_000_000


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


def needs_gradient(x: Tensor) -> bool:
    """Whether operations on ``x`` are recorded for a backward pass."""
    return x.requires_grad and torch.is_grad_enabled()


def is_plain_cpu(x: Tensor) -> bool:
    """Whether work on ``x`` is eager, on the CPU and without gradients: where a shortcut may read its values."""
    return on_host(x) and not needs_gradient(x)


def in_blocks(function: Callable[..., Tensor], x: Tensor, *others: Tensor | None) -> Tensor:
    """``function(x, *others)``, on cache-sized slices of the first axis where that is faster."""
    size = max(1, CPU_BLOCK // math.prod(x.shape[1:]))
    if not on_host(x) or size >= len(x):
        return function(x, *others)
    blocks = x.split(size)
    columns = [[None] * len(blocks) if other is None else other.split(size) for other in others]
    return torch.cat([function(*arguments) for arguments in zip(blocks, *columns, strict=True)])


def without_bookkeeping(function: Callable[[], Tensor], x: Tensor) -> Tensor:
    """``function()``, in inference mode if ``x`` needs no gradient, which makes small operations cheaper."""
    if not is_concrete(x) or needs_gradient(x):
        return function()
    with torch.inference_mode():
        result = function()
    return result.clone()


def empty_result(x: Tensor, shape: Sequence[int], is_complex: bool = False) -> Tensor:
    """The result for an empty batch, which FFT libraries refuse, still attached to the graph of ``x``."""
    result = x.sum().real.expand(*shape).clone()
    return torch.complex(result, result) if is_complex else result


class TableModule(nn.Module):
    """A module with constant tensors that follow its device, but keep their dtype and stay out of its state.

    Buffers would not do: ``.half()`` rounds them for good, and ``.to(torch.float32)`` drops imaginary parts.
    """

    def __init__(self) -> None:
        super().__init__()
        self._host_tables: dict[str, Tensor] = {}

    def register_table(self, name: str, value: Tensor, device: torch.device | str = "cpu") -> None:
        """Keep ``value`` as the attribute ``name``."""
        with torch.inference_mode(False):
            self._host_tables[name] = value.detach().cpu().resolve_conj().clone()
            setattr(self, name, self._host_tables[name].to(device))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        for name, table in self._host_tables.items():
            probe = torch.empty(0, dtype=torch.uint8, device=getattr(self, name).device)
            with torch.inference_mode(False):
                setattr(self, name, table.to(fn(probe).device))
        return super()._apply(fn, recurse)
