"""The inversion of the five polarized channels. ``.method`` shows which way each input takes."""
