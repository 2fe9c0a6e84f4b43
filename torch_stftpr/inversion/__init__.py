"""From magnitudes back to the waveform.

At ordinary hops every inversion takes four steps: it finds the steps of phase between neighbouring coefficients,
synchronises them (``torch_stftpr.phase``), overlap-adds, and refines. The paper's method at hop 1 stands apart.
"""
