"""The inversions at hop 1: Alaifari and Yang's two algorithms, and their least-squares relative.

The squared magnitudes give the signal's lag products, blurred by the window's (``.lags``). A division undoes the
blur (``.division``, ``.band``), and the signal is read from the products (``.readout``, ``.completion``).
"""

from .algorithms import LeastSquaresInversion, PartitionedInversion, SummedInversion

__all__ = ["LeastSquaresInversion", "PartitionedInversion", "SummedInversion"]
