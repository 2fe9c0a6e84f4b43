"""The inversions at hop 1: Alaifari and Yang's two algorithms, and their least-squares relative.

The squared magnitudes give the signal's lag products, blurred by the window's (:mod:`.lags`). A division undoes the
blur (:mod:`.division`, :mod:`.band`), and the signal is read from the products (:mod:`.readout`, :mod:`.completion`).
"""

from .algorithms import LeastSquaresInversion, PartitionedInversion, SummedInversion

__all__ = ["LeastSquaresInversion", "PartitionedInversion", "SummedInversion"]
