"""How far a chain is from the extractor that it undoes, before any phase is found."""

import torch


def model_errors(chain, extract, x):
    """The differences in dB between what the chain makes of the features of ``x``, and its own analysis of ``x``.

    Only values within 50 dB of the peak count, and only frames that no padding reaches.
    """
    invert = chain.invert
    theirs = invert.amplitude(chain.magnitudes(chain.rows_first(extract(x))).squeeze().double().mT[None], None)[0]
    signal = x[None].double()
    for step in list(chain.after)[::-1]:
        signal = step.redo(signal)
    frames = invert.framing.frames(invert.framing.pad(signal))[0] * invert.window
    ours = torch.fft.rfft(frames).abs() / invert.solver.grid.norm
    if hasattr(invert.solver, "bands"):
        ours = invert.solver.bands.per_band(ours**invert.power) ** (1 / invert.power)
    edge = 2 * invert.n_fft // invert.hop_length
    inner = slice(edge, min(len(ours), len(theirs)) - edge)
    ours, theirs = ours[inner], theirs[inner]
    return (20 * (theirs / ours).log10().abs())[ours > 3e-3 * ours.max()].clamp_max(20)
