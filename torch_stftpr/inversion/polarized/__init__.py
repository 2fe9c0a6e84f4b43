"""The inversion of the five polarized windows. ``.ways`` shows which way each input takes."""
