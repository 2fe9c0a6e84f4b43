"""From magnitudes back to the waveform."""
