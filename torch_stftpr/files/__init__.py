"""Audio files, measurement files and pictures."""

from .audio import AudioReader, read_audio
from .audio_writer import write_audio
from .measurements import FORMAT_VERSION, Measurement, MeasurementReader, load_measurement, save_measurement
from .paths import LIMITS, FileError, find_files
from .pictures import read_picture, riffusion_settings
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
    "read_picture",
    "restore_signs",
    "riffusion_settings",
    "save_measurement",
    "write_audio",
]
