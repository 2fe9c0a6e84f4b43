"""The arguments of a call for one window, and the checks of what the caller knows besides the magnitudes."""

from typing import Any, NamedTuple

import torch
from torch import Tensor


class Sources(NamedTuple):
    """Says that runs of ``n_sources`` items are sources, whose sum is the reference."""

    n_sources: int
    n_iter: int


class Request(NamedTuple):
    """The arguments of a call, apart from its features. Once it is checked, each tensor has all their batch axes."""

    length: int | None = None  # the samples of the result
    lengths: Tensor | None = None  # the samples of each item of a padded batch
    start: Tensor | None = None  # a waveform, or a complex STFT, whose phases the iteration begins with
    reference: Tensor | None = None  # one that is right in places
    missing: Tensor | None = None  # which features are to be guessed
    sources: Sources | None = None


def broadcasts(shape: torch.Size, target: torch.Size) -> bool:
    """Whether a tensor of that ``shape`` can be expanded to the ``target``."""
    return len(shape) <= len(target) and all(
        shape[axis] == target[axis] or shape[axis] == 1 for axis in range(-len(shape), 0)
    )


def checked_stft(name: str, stft: Tensor, values: Tensor) -> Tensor:
    """A complex ``stft``, expanded to the shape of the magnitudes ``values``."""
    if stft.shape[-2:] != values.shape[-2:] or not broadcasts(stft.shape, values.shape):
        raise ValueError(
            f"a complex {name} must be an STFT that broadcasts to the magnitudes' shape {tuple(values.shape)}, but has "
            f"shape {tuple(stft.shape)}. Pass the STFT with the same settings, or a real waveform."
        )
    return stft.expand(values.shape)


def checked_waveform(name: str, waveform: Tensor, shape: torch.Size, own_frames: int, n_frames: int) -> Tensor:
    """A ``waveform`` that gives ``own_frames``, expanded to the batch axes ``shape`` of an input of ``n_frames``."""
    if own_frames != n_frames or not broadcasts(waveform.shape[:-1], shape):
        raise ValueError(
            f"{name} must broadcast to the batch axes {tuple(shape)} and give {n_frames} frames, but has shape "
            f"{tuple(waveform.shape)}, which gives {own_frames}. Pass a waveform of the length that was measured."
        )
    return waveform.expand(*shape, -1)


def checked_missing(missing: Any, shape: torch.Size, device: torch.device) -> Tensor:
    """The mask ``missing``, on the ``device``, and expanded to the ``shape`` of the features."""
    mask = missing if isinstance(missing, Tensor) else torch.as_tensor(missing)
    if mask.dtype != torch.bool or not broadcasts(mask.shape, shape):
        raise ValueError(
            f"missing must be a boolean mask that broadcasts to the input's shape {tuple(shape)}, but is {mask.dtype} "
            f"of shape {tuple(mask.shape)}. Pass True for each value that is lost."
        )
    return mask.to(device, non_blocking=device.type == "cuda").expand(shape)
