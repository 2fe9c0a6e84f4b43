"""Where frames lie on a signal: padding, cutting into frames, and adding frames back together."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core import checks
from ..core.runtime import is_concrete, on_host, surely
from ..core.warning import warn

PAD_MODES = ("reflect", "constant", "replicate", "circular", "full", "none")
# With fewer frames than this, or a shorter hop, a number of frames may well be a number of samples too.
_TELLING = 8


@dataclass(frozen=True)
class Framing:
    """Frames of ``n_fft`` samples, ``hop_length`` apart, on a signal padded by ``pad_mode``.

    ``"full"`` pads with zeros and keeps every frame that touches the signal, ``"none"`` does not pad, and the
    other modes centre the frames as ``torch.stft`` does. A signal too short to reflect is padded with zeros.
    Any ``zeros`` are put on both sides of the signal first, as torchaudio's ``pad`` does.
    """

    n_fft: int
    hop_length: int
    pad_mode: str
    zeros: int = 0

    @property
    def left(self) -> int:
        """Samples of padding before the signal."""
        return {"full": self.n_fft - 1, "none": 0}.get(self.pad_mode, self.n_fft // 2) + self.zeros

    @property
    def right(self) -> int:
        """Samples of padding after it. A periodic signal at hop 1 does not repeat its first frame."""
        return (self.n_fft - 1) // 2 + self.zeros if self._is_periodic else self.left

    @property
    def _is_periodic(self) -> bool:
        return self.pad_mode == "circular" and self.hop_length == 1

    def n_frames(self, length: int) -> int:
        """The number of frames of a signal of ``length`` samples."""
        return max(length + self.left + self.right - self.n_fft, 0) // self.hop_length + 1

    def last_frames(self, lengths: Tensor) -> Tensor:
        """The index of the last frame of each signal of ``lengths`` samples."""
        return (lengths + (self.left + self.right - self.n_fft)).clamp_min(0) // self.hop_length

    def span(self, n_frames: int) -> int:
        """Samples of the padded signal that ``n_frames`` frames cover."""
        return (n_frames - 1) * self.hop_length + self.n_fft

    def output_length(self, n_frames: int, length: int | None) -> int:
        """``length`` after a check; by default that of the shortest signal with ``n_frames`` frames."""
        if n_frames < self.n_frames(1):
            raise ValueError(
                f"magnitude has {n_frames} frames, but even one sample gives {self.n_frames(1)} with "
                f"pad_mode={self.pad_mode!r}. Pass all the frames of the measurement."
            )
        shortest = self.span(n_frames) - self.left - self.right
        shortest = shortest if shortest > 0 else 1  # A traced max would stay in every later size.
        if length is None:
            return shortest
        return checked_length(length, self.furthest(n_frames), n_frames, self.hop_length)

    def longest(self, n_frames: int) -> int:
        """The longest signal with ``n_frames`` frames."""
        return self.output_length(n_frames, None) + self.hop_length - 1

    def furthest(self, n_frames: int) -> int:
        """The most samples that may be asked of ``n_frames`` frames: ``longest``, or all that they reach."""
        return max(self.longest(n_frames), self.span(n_frames) - self.left if self.hop_length > 1 else 0)

    def output_lengths(
        self, n_frames: int, length: int | None, lengths: Tensor | None, batch_shape: torch.Size, device: torch.device
    ) -> tuple[int, Tensor | None]:
        """The checked ``length`` and flat ``lengths`` of a batch. With those, the default length is the longest."""
        if lengths is not None and self._is_periodic:
            raise ValueError("a periodic batch has one period, but lengths was given. Use the default pad_mode.")
        longest = self.longest(n_frames)
        length = self.output_length(n_frames, longest if length is None and lengths is not None else length)
        return length, flat_lengths(lengths, batch_shape, longest, device)

    def frame_mask(self, lengths: Tensor | None, n_frames: int) -> Tensor | None:
        """The mask ``(batch, frame, 1)`` of the frames that belong to items of ``lengths`` samples."""
        if lengths is None:
            return None
        frames = torch.arange(n_frames, device=lengths.device)
        return (frames <= self.last_frames(lengths)[:, None])[..., None]

    def pad(self, signal: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Pad signals ``(batch, time)`` to ``(batch, span)``. With ``lengths``, each item is padded at its own end."""
        return self.extend(signal, lengths)[:, : self.span(self.n_frames(signal.shape[-1]))]

    def extend(self, signal: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Pad as ``pad`` does, but keep what no frame takes. Cutting that would tie a traced graph to some lengths."""
        if self.zeros:
            wider = F.pad(keep_lengths(signal, lengths), (self.zeros, self.zeros))
            plain = Framing(self.n_fft, self.hop_length, self.pad_mode)
            return plain.extend(wider, None if lengths is None else lengths + 2 * self.zeros)
        length = signal.shape[-1]
        if self.pad_mode in ("constant", "full", "none") or (self.pad_mode == "reflect" and length <= self.left):
            missing = self.n_fft - self.left - length
            return F.pad(keep_lengths(signal, lengths), (self.left, self.right if self.right >= missing else missing))
        if lengths is None and length >= self.left:
            before, after = self.margins(signal)
            return torch.cat([before, signal, after], -1)
        index = torch.arange(self.span(self.n_frames(length)), device=signal.device)[None] - self.left
        ends = torch.full_like(index[:, :1], length) if lengths is None else lengths.clamp(1, length)[:, None]
        source = index % ends if self.pad_mode == "circular" else index
        source = mirrored(source, ends) if self.pad_mode == "reflect" else source.clamp_min(0).minimum(ends - 1)
        padded = signal.gather(-1, source.expand(signal.shape[0], -1))
        return torch.where((ends > self.left) | (source == index), padded, 0) if self.pad_mode == "reflect" else padded

    def margins(self, signal: Tensor) -> tuple[Tensor, Tensor]:
        """The padding before and after a signal that is longer than it.

        ``F.pad`` would do, but the gradient of its reflection is not deterministic on CUDA.
        """
        left = self.left
        right = self.right
        if self.pad_mode == "reflect":
            return signal[:, 1 : left + 1].flip(-1), signal[:, -right - 1 : -1].flip(-1)
        if self.pad_mode == "circular":
            return signal[:, -left:], signal[:, :right]
        ends = signal if self.pad_mode == "replicate" else torch.zeros_like(signal[:, :1])
        return ends[:, :1].expand(-1, left), ends[:, -1:].expand(-1, right)

    def crop(self, padded: Tensor, length: int, lengths: Tensor | None = None) -> Tensor:
        """The signal inside ``padded``."""
        return keep_lengths(fit(padded[..., self.left :], length), lengths)

    def frames(self, padded: Tensor) -> Tensor:
        """The frames ``(..., frame, n_fft)`` of padded signals ``(..., span)``, as a view."""
        return padded.unfold(-1, self.n_fft, self.hop_length)

    def overlap_add(self, frames: Tensor, window: Tensor | None = None) -> Tensor:
        """Overlap-add frames ``(..., frame, n_fft)``, times any ``window``, to ``(..., span)``."""
        n_frames = frames.shape[-2]
        hop = self.hop_length
        count = -(-self.n_fft // self.hop_length)
        if on_host(frames):  # In place, with the window applied on the way, is the least traffic for the CPU's memory.
            total = frames.new_zeros(*frames.shape[:-2], n_frames + count - 1, hop)
            for shift, piece in enumerate(frames.split(hop, -1)):
                target = total[..., shift : shift + n_frames, : piece.shape[-1]]
                if window is None:
                    target.add_(piece)
                else:
                    target.addcmul_(piece, window[..., shift * hop : (shift + 1) * hop])
            return total.flatten(-2)[..., : self.span(n_frames)]
        # Elsewhere it is one sum. Row i holds piece i of each frame; read as rows one hop shorter, it moves i hops on.
        pieces = fit(frames if window is None else frames * window, count * hop).unflatten(-1, (count, hop))
        rows = F.pad(pieces.transpose(-3, -2), (0, 0, 0, count)).flatten(-3)[..., : -count * hop]
        return rows.unflatten(-1, (count, -1)).sum(-2)[..., : self.span(n_frames)]

    def envelope(self, energy: Tensor, n_frames: int, weight: Tensor | None = None) -> Tensor:
        """The overlap-add of a window's ``energy``, with any ``weight`` or mask ``(batch, frame, 1)`` on the frames."""
        if weight is None:
            return self.overlap_add(energy.expand(n_frames, -1))
        return self.overlap_add(weight.to(energy.dtype).expand(-1, -1, self.n_fft), energy)

    def inverse_envelope(self, energy: Tensor, n_frames: int, weight: Tensor | None = None) -> Tensor:
        """One over ``envelope``, bounded at samples that no frame sees."""
        floor = torch.finfo(energy.dtype).eps ** 2
        return torch.add(self.envelope(energy, n_frames, weight), energy.amax(), alpha=floor).reciprocal_()


def checked_length(length: int, furthest: int, n_frames: int, hop_length: int) -> int:
    """``length``, if it is at most ``furthest``."""
    length = checks.integer("length", length)
    if length > furthest:
        raise ValueError(
            f"length must be at most {furthest} for {n_frames} frames at hop {hop_length}, but is {length}. "
            "Pass the length of the signal that was measured."
        )
    return length


def warn_of_counted_frames(values: Tensor, hop_length: int, length: int | None, lengths: Tensor | None) -> None:
    """Warn if ``length`` or ``lengths`` seem to count frames and not samples. It never waits for a GPU."""
    n_frames = values.shape[-1]
    if not is_concrete(values) or hop_length < _TELLING or n_frames < _TELLING:
        return
    lengths = None if lengths is None else torch.as_tensor(lengths)
    if lengths is not None and on_host(lengths) and lengths.numel() and 0 < lengths.max() <= n_frames:
        found = f"lengths reach only {int(lengths.max())}"
    elif length == n_frames:
        found = f"length is {length}"
    else:
        return
    warn(
        f"a length counts samples, but {found} for {n_frames} frames, so nearly all of the sound is left out. If you "
        f"counted frames, pass about frames * {hop_length}."
    )


def fit(signal: Tensor, length: int) -> Tensor:
    """``signal``, cut or padded with zeros to ``length``."""
    missing = length - signal.shape[-1]
    if surely(missing == 0):  # An exported graph would copy it.
        return signal
    return signal[..., :length] if surely(missing <= 0) else F.pad(signal, (0, missing))


def mirrored(index: Tensor, size: Tensor | int) -> Tensor:
    """``index``, reflected once at either end of ``0 … size - 1`` and then clamped to it."""
    return (size - 1 - (size - 1 - index.abs()).abs()).clamp_min(0)


def keep_lengths(signal: Tensor, lengths: Tensor | None) -> Tensor:
    """``(batch, time)`` with zeros after each item's length."""
    if lengths is None:
        return signal
    return torch.where(torch.arange(signal.shape[-1], device=signal.device) < lengths[:, None], signal, 0)


def flat_lengths(lengths: Tensor | None, batch_shape: torch.Size, longest: int, device: torch.device) -> Tensor | None:
    """Any ``checked_lengths``, on the ``device``, as one value for each item of the flattened batch."""
    if lengths is None:
        return None
    return checked_lengths(lengths, batch_shape, longest).to(device, non_blocking=device.type == "cuda").reshape(-1)


def checked_lengths(lengths: Tensor, batch_shape: torch.Size, longest: int) -> Tensor:
    """``lengths``, expanded to the ``batch_shape``. Values on a GPU are not checked, since that would wait for it."""
    lengths = torch.as_tensor(lengths)
    if lengths.is_floating_point() or lengths.shape != batch_shape[: lengths.ndim]:
        raise ValueError(
            f"lengths must be integers for the batch axes {tuple(batch_shape)}, but is {lengths.dtype} of shape "
            f"{tuple(lengths.shape)}. Pass one number of samples per item."
        )
    if on_host(lengths) and ((lengths < 1) | (lengths > longest)).any():
        raise ValueError(
            f"lengths must lie in 1…{longest}, but range over {int(lengths.min())}…{int(lengths.max())}. "
            "Pass each item's number of samples before padding."
        )
    return lengths.reshape(lengths.shape + (1,) * (len(batch_shape) - lengths.ndim)).expand(batch_shape).contiguous()
