"""Calls of the user's function, whatever it takes and returns."""

import random
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy


def unexplained(seen: str, remedy: str = "") -> ValueError:
    """The error for an extractor that is not of the kind that we undo."""
    return ValueError(
        f"inverse_of undoes a spectrogram or a filterbank, on a scale of powers or logarithms, but {seen}. "
        + (remedy or "Pass the function without the stage that does this, and undo that stage yourself.")
    )


@contextmanager
def seeded() -> Iterator[None]:
    """A context on the CPU in which all random numbers repeat. The caller's own go on unchanged after it."""
    python_state = random.getstate()
    numpy_state = np.random.get_state()
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()
    try:
        with torch.random.fork_rng(gpus), torch.no_grad(), torch.autocast("cpu", enabled=False), torch.device("cpu"):
            random.seed(0)
            np.random.seed(0)
            torch.default_generator.manual_seed(0)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


@contextmanager
def modules_kept() -> Iterator[None]:
    """A context after which each module that this thread called in it has its buffers and its mode back.

    A function may hide its modules, and a BatchNorm among them would learn the statistics of the test signals.
    """
    thread = threading.get_ident()
    seen: set[nn.Module] = set()

    def restore(module: nn.Module, is_training: bool, buffers: list[tuple[str, Tensor, Tensor]]) -> None:
        module.training = is_training
        for name, buffer, values in buffers:
            setattr(module, name, buffer)
            if buffer.shape != values.shape or not torch.equal(buffer, values):
                buffer.data = values

    def note(called: nn.Module, _: Any) -> None:
        for module in called.modules() if threading.get_ident() == thread and called not in seen else ():
            if module not in seen:
                seen.add(module)
                buffers = [(name, x, x.clone()) for name, x in module.named_buffers(recurse=False) if not is_lazy(x)]
                stack.callback(restore, module, module.training, buffers)

    with ExitStack() as stack:
        stack.enter_context(nn.modules.module.register_module_forward_pre_hook(note))
        yield


def noise(length: int, seed: int) -> Tensor:
    """White noise within ±0.5."""
    return torch.rand(length, dtype=torch.float64, generator=torch.Generator().manual_seed(seed)) - 0.5


class Extractor:
    """A function from a waveform to a matrix in double precision, whose axes are in the order that it gives them."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function
        self.takes_arrays: bool | None = None
        self.unit_axes: tuple[int, ...] = ()  # those of size one after the matrix's first, counted from the end

    def __call__(self, waveform: Tensor) -> Tensor:
        values = self._matrix(_as_tensor(self._result(waveform.float())))
        if values.isnan().any() or (values.isposinf().any() and waveform.all()):
            raise unexplained("the function returns NaN or infinity", "Make it return numbers, also for silence.")
        # The logarithm of silence, with either sign, counts as a floor.
        lowest, highest = values.nan_to_num(0, 0, 0).aminmax()
        return values.nan_to_num(posinf=float(highest) + 1, neginf=float(lowest) - 1)

    def _result(self, waveform: Tensor) -> Any:
        errors = []
        for as_array in (False, True) if self.takes_arrays is None else (self.takes_arrays,):
            try:
                result = self.function(waveform.numpy().copy() if as_array else waveform.clone())
            except Exception as error:  # It is the user's code, and may raise anything.
                errors.append(error)
            else:
                self.takes_arrays = as_array
                return result
        raised = " and, as an array, ".join(dict.fromkeys(f"{type(error).__name__}: {error}" for error in errors))
        raise ValueError(
            f"the function must take one float32 waveform of shape ({len(waveform)},), but raised {raised}. Wrap it "
            "in a lambda that adds what it needs, such as an axis or the sample rate."
        ) from errors[0]

    def _matrix(self, values: Tensor) -> Tensor:
        shape = tuple(values.shape)
        # Leading axes have size one, or hold copies, as CLAP's does.
        while values.ndim > 2 and len(values) and values[0].squeeze().ndim > 1 and (values == values[:1]).all():
            values = values[0]
        if values.squeeze().ndim != 2 or not values.numel():
            raise unexplained(f"the function returns the shape {shape}", "Return one matrix of bands and frames.")
        self.unit_axes = tuple(axis for axis in range(-values.ndim, 0) if values.shape[axis] == 1)
        return values.squeeze()


def _as_tensor(result: Any) -> Tensor:
    try:
        values = result if isinstance(result, Tensor) else torch.from_numpy(np.array(result))
    except (TypeError, ValueError, RuntimeError) as error:
        remedy = "Return the features themselves, as a tensor or an array."
        raise unexplained(f"the function returns a {type(result).__name__}", remedy) from error
    if values.is_complex():
        raise unexplained("the function returns complex numbers", "They keep the phases: use torch.istft.")
    return values.detach().cpu().double()
