"""The STFT and its magnitudes: windows, frames, batches, and the splitting of long signals."""
