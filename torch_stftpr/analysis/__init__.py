"""Ambiguity functions, coverage, window design and stability. Plots are in ``torch_stftpr.analysis.plots``.

``eps`` is always a threshold on the ambiguity function of a unit-energy window, which is 1 at the origin.
"""

from .ambiguity import ambiguity, fractional_fourier, gauss_ambiguity, hermite_ambiguity, plane, window_ambiguity
from .coverage import coverage, covered_radius, covered_share, gauss_radius, partition, stability_sets
from .design import even_degrees, gauss_design, greedy_degrees, optimise_windows, random_degrees
from .stability import StabilityBounds, choose_eps, predicted_noise_error, stability_bounds

__all__ = [
    "StabilityBounds",
    "ambiguity",
    "choose_eps",
    "coverage",
    "covered_radius",
    "covered_share",
    "even_degrees",
    "fractional_fourier",
    "gauss_ambiguity",
    "gauss_design",
    "gauss_radius",
    "greedy_degrees",
    "hermite_ambiguity",
    "optimise_windows",
    "partition",
    "plane",
    "predicted_noise_error",
    "random_degrees",
    "stability_bounds",
    "stability_sets",
    "window_ambiguity",
]
