"""The methods that find a waveform for the magnitudes of one window: a spectrogram or a mel spectrogram."""
