"""The polarized inversion beside Griffin-Lim and a bare istft: quality, time and memory."""

import librosa
import torch
from common import excerpt, gradient, griffin_lim, quality, sc, setup, snr, tensor_peak, through, times

import torch_stftpr as pr

clips, device = setup(__doc__)
spec = pr.STFTMagnitude(pr.PolarizedWindows(512, 128)).to(device)
invert, compiled = pr.InverseSTFTMagnitude(spec), torch.compile(pr.InverseSTFTMagnitude(spec), fullgraph=True)
x = excerpt(clips, 160000)
magnitude, stft, window = spec(x), spec.stft(x)[0].clone(), torch.hann_window(512, device=device)
array, peer = magnitude[0].cpu().numpy(), griffin_lim(x)
methods = {
    "polarized": lambda: invert(magnitude),
    "polarized, compiled": lambda: compiled(magnitude),
    "istft alone": lambda: torch.istft(stft, 512, 128, window=window),
    "torchaudio GL-32": peer,
    "librosa GL-32": lambda: torch.from_numpy(librosa.griffinlim(array, hop_length=128)).to(device),
}
seconds = times(methods, rounds=15)
print("ten seconds at 16 kHz, 512/128")
for name, method in methods.items():
    y, share = method(), seconds[name] / seconds["torchaudio GL-32"]
    print(f"  {name:<22}{seconds[name] * 1e3:7.1f} ms {share:6.3f} x   SNR {snr(x, y):6.1f} dB   SC {sc(x, y):6.1f} dB")

long, inexact = spec(excerpt(clips, 1600000)), magnitude.half().float()
seconds = times(
    {
        "exact": methods["polarized"],
        "inexact": lambda: invert(inexact),
        "both": lambda: gradient(invert, inexact),
        "long": lambda: invert(long),
        "peer": peer,
    }
)
memory = tensor_peak(lambda: invert(long), device) / tensor_peak(methods["polarized"], device)
print(f"inexact magnitudes: {seconds['inexact'] / seconds['peer']:.3f} x the time of GL-32")
for name in ("inexact", "exact", "peer"):
    print(f"forward and backward: {seconds['both'] / seconds[name]:.2f} x the time of {name} with no graph")
print(f"ten times the length: {seconds['long'] / seconds['exact']:.1f} x the time, {memory:.1f} x the memory")

batch = torch.stack([x.roll(1000 * index) for index in range(32)])
magnitudes = spec(batch)
seconds = times({"ours": lambda: invert(magnitudes), "peer": griffin_lim(batch)}, rounds=2, warm_up=False)
print(f"a batch of 32: {seconds['ours'] / seconds['peer']:.3f} x the time of GL-32")

for size in ((512, 128), (400, 200), (1024, 256), (1103, 441)):
    sized = pr.InverseSTFTMagnitude(pr.STFTMagnitude(pr.PolarizedWindows(*size))).to(device)
    print(f"{size!s:<16}", quality(clips, through(sized)))
print("from float16    ", quality(clips, through(invert, torch.Tensor.half)))

torch.set_num_threads(1)
stream, frames = pr.StreamingInversion(spec), magnitude.split(1, -1)
seconds = times({"stream": lambda: [*map(stream, frames), stream.flush()]}, rounds=3)
print(f"a frame at a time, on one core: {seconds['stream'] / 10:.2f} of the sound's time")
