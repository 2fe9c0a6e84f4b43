"""``inverse_of``, which reads the settings of a transform that it knows, and probes any other."""

from collections.abc import Callable
from typing import Any

from torch import nn

from ..core import checks
from ..pipeline.inverse_chain import InverseChain
from .description import FrontEnd, build_inverse
from .probing.assembly import probe_front_end
from .transforms import UnknownStage, read_front_end


def inverse_of(
    transform: Callable[[Any], Any],
    *,
    sample_rate: float | None = None,
    like: Any = None,
    vocoder: bool = False,
    **options: Any,
) -> InverseChain:
    """Returns the module that takes the features of ``transform`` back to sound.

    That module takes the arguments of ``SpectrogramInversion.forward``, such as ``lengths`` and ``reference``. Its
    ``repr`` shows its stages, and says what was found. It does not keep ``transform``.

    Args:
        transform: what made the features. The settings of torchaudio's ``Spectrogram``, ``MelSpectrogram``, ``MFCC``
            and ``LFCC`` and of an ``STFTMagnitude`` are read, also in an ``nn.Sequential`` with ``Preemphasis``,
            ``Resample``, ``MelScale``, ``AmplitudeToDB`` and masks. Any other module or function needs
            ``sample_rate``, and is then called on test signals. It gets one float32 waveform ``(time,)`` on the CPU: a
            tensor, or a NumPy array if it will not take that. It may return either, in either layout.
        sample_rate: the sample rate of the waveform that ``transform`` takes, in Hz.
        like: a recording ``(time,)`` of the same kind as those of the features. If they are normalised by the
            utterance, it gives the level of each band; otherwise it is not needed.
        vocoder: whether to invert a mel with ``MelVocoder``, in place of ``MelSpectrogramInversion``.
        **options: more arguments of the inversion, such as ``n_iter``, ``hold_phase`` and ``stereo``; or with the
            vocoder ``full_band`` and ``predicted``.

    Raises:
        ValueError: if the features cannot be explained to within 0.1 dB as a spectrogram or a filterbank, or if
            ``transform`` raises, returns NaN or masks at random. The message says what was seen.

    Examples:
        >>> import torch, torchaudio
        >>> mel = torchaudio.transforms.MelSpectrogram(n_mels=40)
        >>> def extract(waveform):
        ...     return (mel(waveform) + 1e-3).log().mT
        >>> inverse_of(extract, sample_rate=16000)(extract(torch.randn(2, 4000)), length=4000).shape
        torch.Size([2, 4000])
    """
    checks.switch("vocoder", vocoder)
    return build_inverse(describe_front_end(transform, sample_rate, like), vocoder, **options)


def describe_front_end(transform: Callable[[Any], Any], sample_rate: float | None, like: Any) -> FrontEnd:
    """The description of a ``transform``: read from its settings if it is of a known kind, or else found by probing."""
    is_module = isinstance(transform, nn.Module)
    if not callable(transform) or not (is_module or sample_rate is not None):
        raise TypeError(
            f"transform must be a module, or a function with a sample_rate, but is a {type(transform).__name__}. Pass "
            "what made the features, and the sample_rate that it takes; or see torch_stftpr.recipes."
        )
    if isinstance(transform, nn.Module):
        try:
            return read_front_end(transform)
        except UnknownStage:
            if sample_rate is None:
                raise
    rate = checks.positive("sample_rate", sample_rate)
    return probe_front_end(transform, int(rate) if rate.is_integer() else rate, like)
