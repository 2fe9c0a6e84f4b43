"""The inversion of the five polarized windows. ``.dispatch`` chooses the method for each input."""
