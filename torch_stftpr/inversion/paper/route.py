"""How one call at hop 1 is solved. It is decided here, once, and everything else follows the ``Route``."""

from typing import NamedTuple

from ..._numerics import fast_size
from ...framing import Framing
from .coverage import MAX_LAGS, Lags

# Weights that jump, as those of Algorithm 2 do, reach far in time: from loud passages into quiet ones. Blending
# shortens them. By default they then reach this many frames.
_BLEND = 128
# With such weights, a measurement of more than _SEGMENT frames is filtered in segments that overlap by MARGIN frames.
_SEGMENT = 2**16
MARGIN = 2**11


class Route(NamedTuple):
    """The decisions for one measurement."""

    n_lags: int
    size: int  # of the DFT along the frames
    periodic: bool = False  # the paper's setting: one period of n_fft samples, with all its lags
    segmented: bool = False  # filtered in segments of ``size`` frames, rather than whole
    reach: int = 0  # of the weights, in frames, if they are blended


def choose_route(framing: Framing, n_frames: int, lags: Lags, jumps: bool, automatic: bool) -> Route:
    """The route for ``n_frames``, with weights that have ``jumps`` or not, by the default rule or the paper's."""
    if framing.pad_mode == "circular":
        if n_frames < framing.n_fft:
            raise ValueError(
                f"a window must fit the period, but n_fft={framing.n_fft} and the signal has {n_frames} samples. "
                "Lower n_fft, or use the default pad_mode."
            )
        if n_frames == framing.n_fft:
            return Route(n_frames // 2 + 1, n_frames, periodic=True)
        return Route(lags.n_lags, n_frames)
    can_blend = jumps and lags.missing == 0
    if can_blend and n_frames > _SEGMENT:
        return Route(lags.n_lags, _SEGMENT, segmented=True, reach=_BLEND if automatic else MARGIN // 2)
    reach = _BLEND if can_blend and automatic else 0
    return Route(lags.n_lags, fast_size(max(n_frames + 2 * reach, 2 * MAX_LAGS)), reach=reach)
