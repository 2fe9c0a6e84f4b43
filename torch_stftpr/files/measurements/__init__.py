"""The measurement file: a ``.npz`` that NumPy opens with no pickle, written and read a block of frames at a time."""

from .reader import Measurement, MeasurementReader, load_measurement
from .writer import FORMAT_VERSION, save_measurement

__all__ = ["FORMAT_VERSION", "Measurement", "MeasurementReader", "load_measurement", "save_measurement"]
