"""The public layers for one window, and the driver that takes each of their calls to a solver."""
