"""Inversions of the magnitudes of several windows. ``paper/`` has the algorithms of Alaifari and Yang."""
