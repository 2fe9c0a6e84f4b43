"""Phase-gradient integration: from the phase differences on a time-frequency grid to the phases."""
