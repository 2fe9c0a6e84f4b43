"""Pictures of spectrograms, with one pixel for each value: PNG and JPEG, in grey or under a colour map."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL.Image import Image
from PIL.JpegImagePlugin import JpegImageFile
from PIL.PngImagePlugin import PngImageFile
from torch import Tensor

from ..core import checks
from .paths import LIMITS, FileError, PathLike, check_limits

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg")
# The EXIF tags in which Riffusion stores its settings.
_RIFFUSION_TAGS = {
    "sample_rate": 11000,
    "stereo": 11005,
    "step_size_ms": 11010,
    "window_duration_ms": 11020,
    "padded_duration_ms": 11030,
    "num_frequencies": 11040,
    "min_frequency": 11050,
    "max_frequency": 11060,
    "power_for_image": 11070,
    "max_value": 11080,
}
# JPEG and image models tint a picture. So this share of its pixels may be further than this from grey, or from its map.
_STRAY_SHARE = 0.1
_TINT = 0.15
# A pixel this close to white is paper. A plot on that paper has straight sides of at least this share of the picture.
_PAPER = 0.06
_SIDE = 0.3
# So many pixels are compared with a colour map at once.
_BLOCK = 2**15


@contextmanager
def _opened(path: PathLike) -> Iterator[Image]:
    """The picture, with only its header read. Any failure to decode it becomes a ``FileError``."""
    try:
        with Path(path).open("rb") as stream:
            kind = JpegImageFile if stream.peek(2)[:2] == b"\xff\xd8" else PngImageFile
            with kind(stream) as image:
                if image.width * image.height > LIMITS["pixels"]:
                    size = f"{image.width} × {image.height}"
                    raise FileError(path, f"a picture may have {LIMITS['pixels']} pixels, but has {size}. Cut it up.")
                yield image
    except FileError:
        raise
    except (OSError, SyntaxError, ValueError, TypeError, struct.error) as error:
        problem = f"it must be a whole PNG or JPEG, but is not ({error}). Save it again as PNG."
        raise FileError(path, error if getattr(error, "strerror", None) else problem) from error


def _colours(image: Image) -> Tensor:
    """The pixels ``(row, column, RGB)`` from 0 to 1, on white paper, and with the bottom row first."""
    if image.mode.startswith("I"):  # Grey of 16 bits.
        return torch.from_numpy(np.array(image, np.float32) / 65535).flip(0)[..., None].expand(-1, -1, 3)
    colours, opacity = (torch.from_numpy(np.array(image.convert("RGBA"))).flip(0) / 255).split(3, -1)
    return colours * opacity + (1 - opacity)


def _has_margins(colours: Tensor) -> bool:
    """Whether white paper lies all around a rectangle."""
    is_ink = (colours.amin(-1) < 1 - _PAPER).float()
    border = torch.cat([is_ink[0], is_ink[-1], is_ink[:, 0], is_ink[:, -1]])
    steps = [is_ink.mean(axis).diff() for axis in (0, 1)]
    return bool(border.mean() < 0.01) and all((step > _SIDE).any() and (step < -_SIDE).any() for step in steps)


def _is_near(distances: Tensor) -> bool:
    return bool((distances > _TINT).float().mean() <= _STRAY_SHARE)


def _is_stereo(colours: Tensor) -> bool:
    """Whether there is no red, while green and blue rise together. Those are Riffusion's two channels."""
    red, green, blue = colours.flatten(0, 1).unbind(1)
    return _is_near(red) and bool(((green - green.mean()) * blue).sum() >= 0)


def colour_table(colormap: str) -> Tensor:
    """The 256 colours ``(level, RGB)`` of Matplotlib's ``colormap``."""
    try:
        known = import_module("matplotlib").colormaps
    except ImportError as error:
        raise ImportError("a colour map needs Matplotlib. Install torch-stftpr[plot].") from error
    checks.one_of("colormap", colormap, list(known))
    return torch.from_numpy(known[colormap](np.linspace(0, 1, 256), bytes=True)[:, :3] / 255).float()


def _levels(path: PathLike, colours: Tensor, colormap: str) -> Tensor:
    """The place of each pixel's nearest colour in the ``colormap``, from 0 to 1."""
    table = colour_table(colormap)
    nearest = [torch.cdist(block, table).min(1) for block in colours.flatten(0, 1).split(_BLOCK)]
    if not _is_near(torch.cat([found.values for found in nearest])):
        raise FileError(
            path,
            f"its colours must be those of the colour map {colormap}, but many are not. Name the map that it was "
            "drawn with, and crop any axes and margins.",
        )
    return torch.cat([found.indices for found in nearest]).view(colours.shape[:2]) / 255


def read_picture(path: PathLike, colormap: str | None = None) -> Tensor:
    """Returns the levels ``(freq, frame)`` of a PNG or JPEG, from 0 to 1, with the bottom row first.

    The bottom row of a plot holds its lowest frequency. A stereo picture of Riffusion's gives ``(2, freq, frame)``.
    A picture with more than ``LIMITS["pixels"]`` is refused before it is decoded.

    Args:
        path: the picture: grey, RGB, RGBA, with a palette, or grey of 16 bits.
        colormap: the name of the Matplotlib colour map to undo, such as ``"magma"``. Without one, black is 0.

    Raises:
        FileError: if the picture has axes and margins, or other colours than ``colormap`` explains.
    """
    with _opened(path) as image:
        colours = _colours(image)
        is_stereo = image.getexif().get(_RIFFUSION_TAGS["stereo"])
    if is_stereo is None and _has_margins(colours):
        raise FileError(
            path,
            "each pixel must be one value of the spectrogram, but this picture has axes or margins. Crop it to the "
            "plot, and scale it to one pixel for each value; or save it with matplotlib.pyplot.imsave.",
        )
    if colormap is not None:
        return _levels(path, colours, colormap)
    if is_stereo is None and _is_near(colours.amax(-1) - colours.amin(-1)):
        return colours.mean(-1)
    if is_stereo is None and not _is_stereo(colours):
        raise FileError(
            path,
            "a picture must be grey unless its colour map is named, but this one is coloured. Give the map, such as "
            "viridis or magma, as colormap or --colormap.",
        )
    return colours[..., 0].contiguous() if is_stereo == 0 else colours[..., 1:].movedim(-1, 0).contiguous()


def riffusion_settings(path: PathLike) -> dict[str, Any]:
    """Returns those arguments of ``recipes.riffusion`` that the EXIF of a picture holds, which may be none.

    Args:
        path: a PNG or JPEG.
    """
    with _opened(path) as image:
        exif = image.getexif()
        numbers = {name: float(exif[tag]) for name, tag in _RIFFUSION_TAGS.items() if tag in exif}
        height = image.height
    settings = {name: int(value) if value.is_integer() else value for name, value in numbers.items()}
    if settings.get("num_frequencies", height) != height:
        problem = (
            f"its EXIF names {settings['num_frequencies']} frequencies, but it has {height} rows. Do not scale it."
        )
        raise FileError(path, problem)
    if "sample_rate" in settings:
        check_limits(path, sample_rate=settings["sample_rate"])  # type: ignore[arg-type]
    return settings | ({"stereo": bool(settings["stereo"])} if "stereo" in settings else {})
