"""The inversion of the five polarized windows. ``.method`` shows which way each input takes."""
