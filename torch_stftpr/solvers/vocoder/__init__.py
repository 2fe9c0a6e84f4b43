"""The solver of ``MelVocoder``, with its small network. ``examples/train_vocoder.py`` trains that."""
