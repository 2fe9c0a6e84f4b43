"""``SourceInversion``: the waveforms of sources whose sum is known."""

import torch
from torch import Tensor

from ..core import checks
from ..core.module import TableModule
from ..multiwindow.auto import InverseSTFTMagnitude
from ..stft.framing import flat_lengths, keep_lengths
from .chain import Chain
from .driver import invert
from .request import Request, Sources, broadcasts


class SourceInversion(TableModule):
    """Takes the magnitudes of several sources and their mixture, and returns waveforms whose sum is that mixture.

    The better the magnitudes, the more it gains over the mixture's phase. A loss on the waveforms trains through it.

    Args:
        invert: an inversion of one spectrogram or mel, or what a recipe or ``inverse_of`` returns. It gives the
            settings of the magnitudes. Its own iterations and options are not used.
        n_iter: the number of iterations.

    Examples:
        >>> import torchaudio
        >>> sources = torch.randn(2, 4000)
        >>> separate = SourceInversion(SpectrogramInversion(512, hop_length=128))
        >>> found = separate(torchaudio.transforms.Spectrogram(512, hop_length=128)(sources), sources.sum(0))
        >>> torch.allclose(found.sum(0), sources.sum(0), atol=1e-5)
        True
    """

    validators = {"n_iter": checks.count}

    def __init__(self, invert: Chain, n_iter: int = 8) -> None:
        if not isinstance(invert, Chain) or isinstance(getattr(invert, "invert", None), InverseSTFTMagnitude):
            raise TypeError(
                f"invert must be an inversion of one spectrogram or mel, or a chain with one, but is a "
                f"{type(invert).__name__}. Pass one such as SpectrogramInversion(n_fft=512, hop_length=128)."
            )
        super().__init__()
        self.invert = invert
        self.n_iter = n_iter

    def forward(self, values: Tensor, mixture: Tensor, *, lengths: Tensor | None = None) -> Tensor:
        """Returns the sources ``(..., source, time)``.

        Args:
            values: the magnitudes ``(..., source, row, frame)`` of the sources, as ``invert`` takes them.
            mixture: the sum ``(..., time)`` of the sources. It broadcasts over the batch.
            lengths: the samples of each mixture of a padded batch. The sources are zero after them.
        """
        checks.real_array("mixture", mixture, "(..., time)", 1)
        shape = self.invert.rows_first(values).shape[:-2]
        if not shape or not shape[-1] or not broadcasts(mixture.shape[:-1], shape[:-1]):
            raise ValueError(
                f"values must be (..., source, row, frame) for a mixture (..., time), but the two have the shapes "
                f"{tuple(values.shape)} and {tuple(mixture.shape)}. Stack the sources on the axis before the rows."
            )
        mixture = mixture.unsqueeze(-2)
        request = Request(lengths=lengths, reference=mixture, sources=Sources(shape[-1], self.n_iter))
        rows, request = self.invert.checked(values, request)
        sources = invert(self.invert, rows, request)
        # The fade at the ends and the stages of a chain leave an error. Each source takes a share by its level.
        error = mixture.to(sources.dtype) - sources.sum(-2, keepdim=True)
        level = sources.detach().abs().mean(-1, keepdim=True) + torch.finfo(sources.dtype).tiny
        ends = flat_lengths(request.lengths, shape, mixture.shape[-1], sources.device)
        change = (error * (level / level.sum(-2, keepdim=True))).reshape(-1, sources.shape[-1])
        return sources + keep_lengths(change, ends).view_as(sources)

    def extra_repr(self) -> str:
        return f"n_iter={self.n_iter}"
