"""Files that hold one tensor, from ``torch.save`` or safetensors. Nothing in them is ever run."""

import re
import zipfile
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.torch_version import TorchVersion

from .npy import MAX_ARRAY_BYTES
from .paths import FileError, PathLike

TENSOR_SUFFIXES = (".pt", ".pth", ".safetensors")
# Before this version a file could run code in spite of weights_only: GHSA-53q9-r3pm-6pq6 and GHSA-63cw-57p8-fm3p.
_SAFE_TORCH = "2.10"
_NAMED_KEYS = 5


def how_to_convert(path: PathLike) -> str:
    """The advice for a file of ``torch.save`` that is not read."""
    load = f"torch.load({str(path)!r}, 'cpu', weights_only=True).detach().float().numpy()"
    line = f"import numpy, torch; numpy.save({str(Path(path).with_suffix('.npy'))!r}, {load})"
    return f'If you trust it, convert it for stftpr invert with: python -c "{line}"'


def _refusal(path: PathLike, content: str) -> FileError:
    return FileError(path, f"it must hold one tensor of real numbers, but holds {content}. Save that tensor alone.")


def _check_size(path: PathLike, n_bytes: int) -> None:
    if n_bytes > MAX_ARRAY_BYTES:
        raise FileError(path, f"a tensor may take {MAX_ARRAY_BYTES} bytes, but takes {n_bytes}. Save it as a .npy.")


def _unpickled(path: PathLike) -> Any:
    if TorchVersion(torch.__version__) < _SAFE_TORCH:
        raise FileError(
            path,
            f"a file of torch.save is read only with torch {_SAFE_TORCH} or later, since it could run code in "
            f"{torch.__version__}. {how_to_convert(path)}",
        )
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            _check_size(path, sum(member.file_size for member in archive.infolist()))
            if any(name.endswith("/constants.pkl") for name in archive.namelist()):
                raise _refusal(path, "a TorchScript module")
    return torch.load(path, map_location="cpu", weights_only=True)


def _content(path: PathLike) -> Any:
    """What the file holds, if that is only tensors and plain containers."""
    try:
        _check_size(path, Path(path).stat().st_size)
        return safetensors.torch.load_file(path) if Path(path).suffix.lower() == ".safetensors" else _unpickled(path)
    except FileError:
        raise
    except Exception as error:  # A damaged pickle may raise anything.
        if named := re.search(r"GLOBAL (\S+)", str(error)):
            raise _refusal(path, f"an object that needs {named[1]}") from error
        problem = f"it must be a whole file of torch.save or safetensors, but is not ({type(error).__name__})."
        raise FileError(path, error if getattr(error, "filename", None) else f"{problem} Save it again.") from error


def stored_tensor(path: PathLike) -> NDArray[Any]:
    """The values of the one tensor in a file, which may stand alone in a dictionary, in single precision."""
    content = _content(path)
    if isinstance(content, dict) and len(content) != 1:
        keys = ", ".join(map(repr, list(content)[:_NAMED_KEYS]))
        raise _refusal(path, f"a dictionary of {len(content)} entries ({keys})")
    (tensor,) = content.values() if isinstance(content, dict) else (content,)
    if not isinstance(tensor, Tensor):
        raise _refusal(path, f"a {type(tensor).__name__}")
    if tensor.layout != torch.strided or tensor.is_nested or tensor.is_meta:
        raise _refusal(path, "a sparse, nested or meta tensor")
    if tensor.is_complex() or tensor.is_quantized or tensor.dtype == torch.bool:
        raise _refusal(path, str(tensor.dtype))
    _check_size(path, 4 * tensor.numel())
    return tensor.float().numpy(force=True)
