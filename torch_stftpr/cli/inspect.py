"""``stftpr info`` and ``stftpr plot``."""

import math
import os
from argparse import Namespace
from pathlib import Path

import torch
import torch.nn.functional as F

from ..files import FileError, MeasurementReader
from ..files.whole import whole_file
from ..stft.splitting import block_frames
from .file_kinds import MEASUREMENT, reading

_PLOT_COLUMNS = 2000


def _reader(path: Path) -> MeasurementReader:
    with reading(path, MEASUREMENT):
        return MeasurementReader(path)


def info(arguments: Namespace) -> int:
    """Print what a measurement file holds."""
    reader = _reader(arguments.file)
    windows = reader.spec.windows
    name = getattr(windows, "window_name", "").replace("stored", "custom").removesuffix("_window").capitalize()
    rows = {
        "format version": reader.version,
        "sample rate": f"{reader.sample_rate} Hz",
        "channels": reader.channels,
        "length": f"{reader.length} samples, {reader.length / reader.sample_rate:.2f} s",
        "windows": windows,
        **({"window": name} if name else {}),
        "measurement": reader.spec.extra_repr(),
        "magnitudes": f"{reader.dtype}, (channel, window, freq, frame) = {reader.shape}",
        "numbers per sample": f"{math.prod(reader.shape[1:]) / reader.length:.1f}",
        "sign bits": "none" if reader.signs is None else len(reader.signs),
    }
    print("\n".join(f"{name:<20}{value}" for name, value in rows.items()))
    return 0


def plot(arguments: Namespace) -> int:
    """Draw the magnitudes. Each pixel shows the largest among its frames and channels."""
    from ..analysis.plots import plot_measurement

    reader = _reader(arguments.file)
    beside = arguments.file.with_suffix(".png")
    output = Path(arguments.output or beside)
    if output.is_dir() or (arguments.output or "").endswith(("/", os.sep)):
        output = output / beside.name
    if output.exists() and not arguments.overwrite:
        raise FileError(output, "it exists, and is kept. Add --overwrite to replace it.")
    pool = -(-reader.shape[-1] // _PLOT_COLUMNS)
    blocks = reader.blocks(pool * max(1, block_frames(reader.spec, reader.channels) // pool))
    magnitude = torch.cat([F.max_pool1d(block.abs().amax(0), pool, ceil_mode=True) for block in blocks], -1)
    axes = {"duration": reader.length / reader.sample_rate, "top_frequency": reader.sample_rate / 2}
    figure = plot_measurement(magnitude ** (1 / reader.spec.power), **axes, labels=reader.spec.windows.labels)
    with whole_file(output) as stream:
        figure.savefig(stream, format=output.suffix[1:].lower() or "png")
    print(f"wrote {output}")
    return 0
