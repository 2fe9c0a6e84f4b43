"""The inversion of the five polarized channels. :mod:`.method` shows which way each input takes."""
