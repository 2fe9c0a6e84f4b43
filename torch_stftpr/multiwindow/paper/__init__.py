"""The inversions at hop 1: Alaifari and Yang's two algorithms, and their least-squares relative.

The squared magnitudes give the signal's lag products, blurred by the window's (``.lags``). A division undoes the
blur (``.division``), and the signal is read from the products (``.readout``, ``.completion``).
"""
