"""A stream with no look-ahead: its step beside its iterating buffer, and its pace in torch and in onnxruntime."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import onnxruntime
import torch
from common import MEL_CASES, Clip, at_rate, excerpt, pesq_of, setup, summary, wide_band_speech, zimtohrli_of
from streams import sounds
from torch import Tensor, nn
from torchaudio.transforms import MelSpectrogram, Spectrogram

import torch_stftpr as pr

SIZES = (1024, 256), (512, 128), (320, 80), (320, 160)
OTHER_RATES = {8000: ((256, 64), (160, 80)), 24000: ((1024, 256), (480, 120)), 48000: ((2048, 512), (960, 480))}


class Iterating(pr.StreamingSpectrogramInversion):
    """The stream as it runs on settings outside the network's training."""

    step = None


def linear(n_fft: int, hop: int) -> tuple[nn.Module, nn.Module]:
    return Spectrogram(n_fft, hop_length=hop, power=1), pr.SpectrogramInversion(n_fft, hop_length=hop, power=1)


def compared(clips: list[Clip], measure: nn.Module, invert: nn.Module, *judges: Callable) -> str:
    """Each judge's score for the step, and the median for the buffer."""
    streams = (kind(invert, 0) for kind in (pr.StreamingSpectrogramInversion, Iterating))
    ours, theirs = (sounds(clips, measure, lambda v, s=s: torch.cat([s(v), s.flush()], -1)) for s in streams)
    return "; ".join(
        f"{judge.__name__[:-3]} {summary(clips, map(judge, clips, ours), digits=2)} "
        f"against {median(map(judge, clips, theirs)):.2f}"
        for judge in judges
    )


def pace(push: Callable[[Tensor], object], frames: Tensor, hop: int) -> str:
    seconds = []
    for frame in frames.split(1, -1):
        start = time.perf_counter()
        push(frame)
        seconds.append(time.perf_counter() - start)
    own = torch.tensor(seconds[1:])
    return (
        f"{len(frames) * hop / 16000 / own.mean():.1f} x real time, 99th percentile {1e3 * own.quantile(0.99):.2f} ms"
    )


def file_stream(session: onnxruntime.InferenceSession, count: int) -> Callable[[Tensor], None]:
    state = {entry.name: torch.zeros(count, *entry.shape[1:]).numpy() for entry in session.get_inputs()[1:]}

    def push(frame: Tensor) -> None:
        state.update(zip(state, session.run(None, {"frame": frame.contiguous().numpy(), **state})[1:], strict=True))

    return push


def quality(clips: list[Clip]) -> None:
    speech = wide_band_speech(clips)
    music = [clip for clip in clips if clip.kind == "music"] or clips
    mel = MelSpectrogram(**next(iter(MEL_CASES.values())))
    cases = {f"{n_fft}/{hop}": linear(n_fft, hop) for n_fft, hop in SIZES}
    for name, case in (cases | {"80 mels": (mel, pr.MelSpectrogramInversion(mel))}).items():
        print(f"{name}, speech: {compared(speech, *case, pesq_of, zimtohrli_of)}")
        print(f"{name}, music: {compared(at_rate(music, 16000) if 'mel' in name else music, *case, zimtohrli_of)}")
    print(f"2048/512, music: {compared(music, *linear(2048, 512), zimtohrli_of)}")
    for rate, sizes in OTHER_RATES.items():
        for n_fft, hop in sizes:
            line = compared(at_rate(speech, rate), *linear(n_fft, hop), pesq_of, zimtohrli_of)
            print(f"{n_fft}/{hop}, speech at {rate} Hz: {line}")


def paces(clips: list[Clip]) -> None:
    measure, invert = linear(320, 80)
    frames = measure(excerpt(clips, 96000).cpu())[None]
    new = partial(pr.StreamingSpectrogramInversion, invert, 0)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    with tempfile.TemporaryDirectory() as folder:
        pr.export_onnx(new(), (frames[..., :1],), Path(folder) / "live.onnx")
        session = onnxruntime.InferenceSession(Path(folder) / "live.onnx", options)
    print(f"320/80, the buffer: {pace(Iterating(invert, 0), frames, 80)}")
    for count in (1, 32):
        batch = frames.expand(count, -1, -1)
        print(f"320/80, {count} at once, in torch: {pace(new(), batch, 80)}")
        print(f"320/80, {count} at once, in onnxruntime: {pace(file_stream(session, count), batch, 80)}")


if __name__ == "__main__":
    corpus, _ = setup(__doc__)
    torch.set_num_threads(1)
    quality(corpus)
    paces(corpus)
