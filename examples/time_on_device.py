"""Time each inversion on a batch, beside Griffin-Lim, on your device. It needs no extra and no recording."""

import argparse
from collections.abc import Callable
from functools import partial

import torch
import torchaudio.transforms as T
from torch import Tensor, nn
from torch.utils.benchmark import Timer

import torch_stftpr as pr

RATE = 16000
SIZES = {"n_fft": 1024, "hop_length": 256, "power": 1}


def seconds(call: Callable[[], object]) -> float:
    """The timer waits for a GPU."""
    timer = Timer("call()", globals={"call": call}, num_threads=torch.get_num_threads())
    return timer.blocked_autorange(min_run_time=args.run_time).median


def as_graph(invert: nn.Module, values: Tensor) -> Callable[[], None]:
    """The replay of one call. An earlier call has copied the module's tables to the device."""
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        invert(values)
    return graph.replay


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", type=torch.device, default="cuda" if torch.cuda.is_available() else "cpu")
parser.add_argument("--batch-size", type=int, default=32)
parser.add_argument("--seconds", type=float, default=4, help="of each clip")
parser.add_argument("--run-time", type=float, default=2, help="the seconds for which each method is timed")
args = parser.parse_args()

torch.manual_seed(0)
batch = torch.stack([pr.signals.synthetic_voice(round(args.seconds * RATE)) for _ in range(args.batch_size)])
mel = T.MelSpectrogram(RATE, n_mels=80, **SIZES)
spec = pr.STFTMagnitude(pr.PolarizedWindows(1024, 256))
cases = {
    "polarized": (spec(batch), pr.InverseSTFTMagnitude(spec)),
    "one spectrogram, by the pyramid": (
        mel.spectrogram(batch),
        pr.SpectrogramInversion(**SIZES, synchronisation="pyramid"),
    ),
    "MelSpectrogramInversion": (mel(batch), pr.MelSpectrogramInversion(mel)),
    "MelVocoder": (mel(batch), pr.MelVocoder(mel)),
}
peer = seconds(partial(T.GriffinLim(**SIZES).to(args.device), mel.spectrogram(batch).to(args.device)))
print(f"Griffin-Lim with 32 iterations takes {1000 * peer:.1f} ms on {args.device}. As multiples of that:")
for name, (values, invert) in cases.items():
    values = values.to(args.device)
    invert = invert.to(args.device)
    line = f"{name}: {seconds(partial(invert, values)) / peer:.2f}"
    if args.device.type == "cuda":
        line += f"; as a CUDA graph {seconds(as_graph(invert, values)) / peer:.2f}"
    print(line, flush=True)
