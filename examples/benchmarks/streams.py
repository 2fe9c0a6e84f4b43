"""One spectrogram or a mel as a stream, beside plain RTISI-LA and the offline inversion. Times are on one core."""

import time
from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from common import MEL_CASES, Clip, excerpt, heard, setup, wide_band_speech
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torchaudio.transforms import MelSpectrogram, Spectrogram

import torch_stftpr as pr
from torch_stftpr.stft.framing import Framing

LOOKAHEADS = (0, 1, 2, 5, 10)
_MEL = MelSpectrogram(**next(iter(MEL_CASES.values())))
CASES = {
    "1024/256": (Spectrogram(1024, hop_length=256, power=1), pr.SpectrogramInversion(1024, hop_length=256, power=1)),
    "512/128": (Spectrogram(512, hop_length=128, power=1), pr.SpectrogramInversion(512, hop_length=128, power=1)),
    "80 mels": (_MEL, pr.MelSpectrogramInversion(_MEL)),
}


def streamed(invert: torch.nn.Module, lookahead: int, values: Tensor) -> Tensor:
    stream = pr.StreamingSpectrogramInversion(invert, lookahead)
    return torch.cat([stream(values), stream.flush()], -1)


def rtisi_la(framing: Framing, lookahead: int, amplitude: Tensor, n_iter: int = 8) -> Tensor:
    """Griffin-Lim on the open frames. A new frame starts from what the frames before it have put in its place."""
    window, hop = torch.hann_window(framing.n_fft), framing.hop_length
    amplitude, overlap = amplitude.mT, framing.n_fft // hop - 1
    frames = torch.zeros(*amplitude.shape[:2], framing.n_fft)
    envelope = window.square().sum() / hop
    for end in range(1, amplitude.shape[1] + 1):
        first = max(end - 1 - lookahead, 0)
        earliest = max(first - overlap, 0)
        for _ in range(n_iter):
            signal = framing.overlap_add(frames[:, earliest:end], window)[:, (first - earliest) * hop :] / envelope
            phase = torch.fft.rfft(framing.frames(signal) * window).angle()
            frames[:, first:end] = torch.fft.irfft(torch.polar(amplitude[:, first:end], phase))
    return framing.overlap_add(frames, window)[:, framing.left :] / envelope


def sounds(clips: list[Clip], measure: Callable, method: Callable[[Tensor], Tensor]) -> list[Tensor]:
    """All clips as one batch, each followed by silence."""
    padded = F.pad(pad_sequence([clip.waveform.cpu() for clip in clips], batch_first=True), (0, 512))
    rows = method(torch.stack(list(map(measure, padded))))
    return [row[: len(clip.waveform)] for row, clip in zip(rows, clips, strict=True)]


def pace(invert: torch.nn.Module, lookahead: int, values: Tensor, rate: int = 16000) -> str:
    stream, seconds = pr.StreamingSpectrogramInversion(invert, lookahead), []
    for frame in values.split(1, -1):
        start = time.perf_counter()
        stream(frame)
        seconds.append(time.perf_counter() - start)
    hops = torch.tensor(seconds) * rate / invert.hop_length
    return f"{hops.mean():.2f} of the sound's time, the 99th percentile of a frame {hops.quantile(0.99):.2f} hops"


if __name__ == "__main__":
    clips, _ = setup(__doc__)
    speech = wide_band_speech(clips)
    torch.set_num_threads(1)
    for name, (measure, invert) in CASES.items():
        print(f"{name}\n  offline: {heard(speech, sounds(speech, measure, invert))}")
        for lookahead in LOOKAHEADS:
            line = heard(speech, sounds(speech, measure, partial(streamed, invert, lookahead)))
            print(f"  {lookahead} ahead: {line}; {pace(invert, lookahead, measure(excerpt(clips, 96000).cpu()))}")
            if "mels" not in name:
                plain = sounds(speech, measure, partial(rtisi_la, invert.framing, lookahead))
                print(f"    RTISI-LA: {heard(speech, plain)}", flush=True)
