"""Audio files and measurement files."""

from .audio import AudioReader, read_audio
from .audio_writer import write_audio
from .measurements import FORMAT_VERSION, Measurement, MeasurementReader, load_measurement, save_measurement
from .paths import LIMITS, FileError, find_files
from .signs import restore_signs

__all__ = [
    "FORMAT_VERSION",
    "LIMITS",
    "AudioReader",
    "FileError",
    "Measurement",
    "MeasurementReader",
    "find_files",
    "load_measurement",
    "read_audio",
    "restore_signs",
    "save_measurement",
    "write_audio",
]
