"""The description of any feature extractor, found by calling it on test signals.

The extractor is taken to frame the waveform, window it, filter a power of its spectrum, and put each band on some
scale. ``findings.find`` measures those parts one after the other, and checks the whole on a new signal.
``assembly.probe_front_end`` turns the findings into a ``FrontEnd``.
"""
