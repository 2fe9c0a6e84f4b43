"""What the benchmarks share: their audio, paired timing, peak memory and measures of quality."""

import argparse
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable

import torch
import torchaudio
from torch import Tensor

import torch_stftpr as pr
from torch_stftpr.files import find_files, read_audio
from torch_stftpr.signals import synthetic_voice

Recordings = dict[str, tuple[Tensor, int]]


def setup(description: str | None) -> tuple[Recordings, torch.device]:
    """Parse the command line. Returns the first channel and the rate of each recording, and the device."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--audio", nargs="+", help="folders of recordings (made signals)")
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    torch.manual_seed(0)
    if args.audio:
        files = {path.stem: read_audio(path) for folder in args.audio for path in find_files(folder)}
        if not files:
            parser.error(f"--audio must hold recordings, but {args.audio} has none")
    else:
        files = {f"speech-{index}": (synthetic_voice(112000)[None], 16000) for index in range(3)}
    print(f"torch {torch.__version__} on {args.device}, {torch.get_num_threads()} threads")
    return {name: (x[0].to(args.device), rate) for name, (x, rate) in files.items()}, torch.device(args.device)


def speech(recordings: Recordings) -> list[Tensor]:
    """The recordings at up to 16 kHz, or all if there is none."""
    return [x for x, rate in recordings.values() if rate <= 16000] or [x for x, _ in recordings.values()]


def excerpt(recordings: Recordings, length: int) -> Tensor:
    """``length`` samples of speech, repeated if need be."""
    joined = torch.cat(speech(recordings))
    return joined.repeat(-(-length // len(joined)))[:length]


def clips(recordings: Recordings, seconds: int) -> list[Tensor]:
    """From each recording that is long enough, the clips that begin at 0 and 2 s."""
    starts = [(x[start * rate :], rate) for x, rate in recordings.values() for start in (0, 2)]
    return [x[: seconds * rate] for x, rate in starts if len(x) >= seconds * rate]


def with_noise(magnitude: Tensor, level: float) -> Tensor:
    return magnitude * (1 + level * torch.randn_like(magnitude))


def snr(reference: Tensor, estimate: Tensor) -> float:
    return -20 * float(pr.relative_error(reference, estimate).log10())


def sc(reference: Tensor, estimate: Tensor, n_fft: int = 512, hop: int = 128) -> float:
    spectrogram = torchaudio.transforms.Spectrogram(n_fft, hop_length=hop, power=1).to(reference.device)
    return 20 * float(pr.spectral_convergence(spectrogram(reference), spectrogram(estimate)).log10())


def quality(pairs: Iterable[tuple[Tensor, Tensor]]) -> str:
    snrs, scs = zip(*((snr(*pair), sc(*pair)) for pair in pairs), strict=True)
    return f"median SNR {statistics.median(snrs):6.1f}, SC {statistics.median(scs):6.1f}, worst SC {max(scs):6.1f} dB"


def griffin_lim(waveform: Tensor, n_fft: int = 512, hop: int = 128) -> Callable[[], Tensor]:
    """torchaudio's Griffin-Lim with its default 32 iterations, ready to run on the spectrogram of ``waveform``."""
    magnitude = torchaudio.transforms.Spectrogram(n_fft, hop_length=hop, power=1).to(waveform.device)(waveform)
    peer = torchaudio.transforms.GriffinLim(n_fft, hop_length=hop, power=1, length=waveform.shape[-1])
    return lambda: peer.to(waveform.device)(magnitude)


def gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """A forward and a backward pass."""
    leaf = x.detach().requires_grad_()
    return torch.autograd.grad(function(leaf).sum(), leaf)[0]


def times(functions: dict[str, Callable[[], object]], rounds: int = 9, warm_up: bool = True) -> dict[str, float]:
    """Median seconds per call. The functions take turns, so that a change in the machine's speed meets them all."""

    def once(function: Callable[[], object]) -> float:
        start = time.perf_counter()
        function()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        return time.perf_counter() - start

    repeats = {name: max(1, int(0.1 / min(once(f), once(f)))) if warm_up else 1 for name, f in functions.items()}
    samples: dict[str, list[float]] = {name: [] for name in functions}
    for _ in range(rounds):
        for name, function in functions.items():
            samples[name] += [once(function) for _ in range(repeats[name])]
    return {name: statistics.median(values) for name, values in samples.items()}


def command_peak(*arguments: object) -> str:
    """Run ``stftpr`` in a process of its own, and describe its time and peak resident memory (on Linux)."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "torch_stftpr", *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"stftpr {arguments[0]} failed")
    return f"{usage.ru_maxrss * 1024 / 1e9:.2f} GB, {time.perf_counter() - start:.0f} s"


def tensor_peak(function: Callable[[], object], device: torch.device) -> int:
    """The most bytes of tensors that ``function`` holds at once."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        function()
        return torch.cuda.max_memory_allocated(device) - before
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True) as profile:
        function()
    events = sorted(
        (e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"), key=lambda e: e.start_ns()
    )
    return int(torch.tensor([event.nbytes() for event in events]).cumsum(0).max())
