from .audio import AudioReader, read_audio, write_audio
from .paths import FileError, find_files
