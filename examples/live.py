"""Run an exported stream with NumPy and onnxruntime alone: two calls at once, of which one ends and a third begins.

Make the file once, with torch:

    stream = pr.StreamingSpectrogramInversion(pr.SpectrogramInversion(320, hop_length=80, power=1), lookahead=0)
    pr.export_onnx(stream, (torch.rand(1, 161, 1),), "live.onnx")

Then: python examples/live.py live.onnx
"""

import sys

import numpy as np
import onnxruntime

RATE = 16000


class Streams:
    """One row of the state for each of ``count`` streams."""

    def __init__(self, path: str, count: int) -> None:
        self.session = onnxruntime.InferenceSession(path)
        frame, *state = self.session.get_inputs()
        self.n_fft = 2 * (frame.shape[1] - 1)
        self.hop = self.session.get_outputs()[0].shape[1]
        self.padding = int(self.session.get_modelmeta().custom_metadata_map["padding"])
        self.state = {entry.name: np.zeros((count, *entry.shape[1:]), np.float32) for entry in state}

    def push(self, frames: np.ndarray) -> np.ndarray:
        """One frame ``(stream, row)`` of each stream to its next samples ``(stream, hop)``."""
        samples, *state = self.session.run(None, {"frame": frames[..., None], **self.state})
        self.state = dict(zip(self.state, state, strict=True))
        return samples

    def restart(self, row: int) -> None:
        """Give this ``row`` to a new stream."""
        for values in self.state.values():
            values[row] = 0


def voice(pitch: float, seconds: float) -> np.ndarray:
    """Stands in for a caller: ten harmonics with a vibrato."""
    time = np.arange(int(seconds * RATE)) / RATE
    cycles = pitch * (time + 0.002 * np.sin(2 * np.pi * 5 * time))
    return sum(np.sin(2 * np.pi * k * cycles) / k for k in range(1, 11))


def spectrogram(signal: np.ndarray, n_fft: int, hop: int) -> np.ndarray:
    """Stands in for a model: the magnitudes ``(frame, row)`` of centred Hann windows."""
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(signal, n_fft // 2), n_fft)[::hop]
    return np.abs(np.fft.rfft(frames * np.hanning(n_fft + 1)[:-1])).astype(np.float32)


if __name__ == "__main__":
    streams = Streams(sys.argv[1], count=2)
    long, short, late = (
        spectrogram(voice(*call), streams.n_fft, streams.hop) for call in ((120, 2), (210, 1), (160, 1))
    )
    hops = []
    for index, frames in enumerate(zip(long, [*short, *late], strict=False)):
        if index == len(short):
            streams.restart(1)
        hops.append(streams.push(np.stack(frames)))

    first, second = np.concatenate(hops, 1)
    sounds = first, *np.split(second, [len(short) * streams.hop])
    for name, wanted, sound in zip(("long", "short", "late"), (long, short, late), sounds, strict=True):
        found = spectrogram(sound[streams.padding :], streams.n_fft, streams.hop)[:-4]
        error = np.linalg.norm(found - wanted[: len(found)]) / np.linalg.norm(wanted[: len(found)])
        print(f"{name}: its spectrogram is off by {error:.1%}")
