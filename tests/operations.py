"""Dispatch modes that watch, change or refuse operations, to stand in for machines that are not here."""

import traceback
from collections import Counter

import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

PRODUCTS = {"mm", "bmm", "mv", "addmm", "baddbmm", "dot", "convolution", "convolution_backward"}


def name(operation):
    return operation.overloadpacket.__name__


def can_fake_a_gpu():
    """Older releases of torch ask the driver even for a fake tensor."""
    try:
        with FakeTensorMode():
            return torch.empty(2, 2, device="cuda")[:, 1:].is_cuda
    except RuntimeError:
        return False


def kept_bytes(invert, magnitude):
    sizes = {}

    def note(x):
        sizes[x.untyped_storage().data_ptr()] = x.untyped_storage().nbytes()
        return x

    with torch.autograd.graph.saved_tensors_hooks(note, lambda x: x):
        invert(magnitude.requires_grad_())
    return sum(sizes.values())


class RealEnds(TorchDispatchMode):
    """Notes the largest imaginary part at DC or Nyquist that an inverse real DFT is given. cuFFT may not ignore it."""

    largest = 0.0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if name(operation) == "_fft_c2r":
            spectrum, size = args[0], args[3]
            ends = spectrum[..., [0] if size % 2 else [0, -1]]
            self.largest = max(self.largest, float(ends.imag.abs().max() / (spectrum.abs().max() + 1e-30)))
        return operation(*args, **(kwargs or {}))


class Recorded(TorchDispatchMode):
    """Counts the operations that are not views, and the copies from the CPU to another device."""

    def __init__(self):
        super().__init__()
        self.counts, self.uploads = Counter(), 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        self.counts[name(operation)] += not operation.is_view
        self.uploads += name(operation) == "_to_copy" and args[0].is_cpu and not result.is_cpu
        return result


class Waits(TorchDispatchMode):
    """Raises at what makes the host wait for a fake GPU: a value that is read, or a blocking copy either way."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        assert not (name(operation) == "_local_scalar_dense" and args[0].is_cuda), "a value is read"
        result = operation(*args, **(kwargs or {}))
        if name(operation) == "_to_copy" and result.device.type != args[0].device.type:
            # A fake table is not kept, and so is copied on each call.
            is_table = any(frame.f_code.co_name == "_copy" for frame, _ in traceback.walk_stack(None))
            assert is_table or kwargs.get("non_blocking"), f"a blocking copy to {result.device}"
        return result


class TF32(TorchDispatchMode):
    """Rounds the float32 factors of every product and convolution to ten bits, and notes their ``kinds``."""

    def __init__(self):
        super().__init__()
        self.kinds = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        def rounded(x):
            if not (isinstance(x, torch.Tensor) and x.dtype == torch.float32):
                return x
            return ((x.view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)

        if name(operation) in PRODUCTS:
            self.kinds.add(args[0].dtype)
            args = tree_map(rounded, args)
        return operation(*args, **(kwargs or {}))


class WithoutDouble(TorchDispatchMode):
    """Refuses on the meta device what Apple's MPS lacks in some release that we support."""

    LACKING = {
        *("cummin", "cummax", "_cummin_helper", "_cummax_helper", "frexp", "angle", "cumprod", "logcumsumexp"),
        *("_linalg_solve_ex", "linalg_solve_ex", "scatter_reduce", "scatter_reduce_", "_unique2", "logspace"),
    }

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        there = [x for x in tree_leaves((args, kwargs, result)) if isinstance(x, torch.Tensor) and x.is_meta]
        if any(x.dtype in (torch.float64, torch.complex128) for x in there):
            raise TypeError(f"{operation} in double precision")
        if there and name(operation) in self.LACKING:
            raise NotImplementedError(operation)
        return result
