"""What the benchmarks share: their clips, paired timing, peak memory and measures of quality."""

import argparse
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import corpus
import torch
import torch.nn.functional as F
import torchaudio
import zimtohrli
from corpus import Clip
from pesq import pesq
from pystoi import stoi
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_stftpr as pr
from torch_stftpr.metrics import align_parts

# A clip that comes back with a lower SNR, in dB, counts as lost.
LOST = 8
_SLANEY = {"norm": "slaney", "mel_scale": "slaney"}
_USUAL = {"sample_rate": 16000, "n_fft": 1024, "hop_length": 256, "n_mels": 80, "power": 1}
# The arguments of torchaudio's MelSpectrogram.
MEL_CASES = {
    "16 kHz, 1024/256, 80 slaney mels, power 1": _USUAL | _SLANEY,
    "16 kHz, 1024/256, 80 htk mels, power 2": _USUAL | {"power": 2},
    "16 kHz, 400/160, 80 slaney mels, power 2": _USUAL | _SLANEY | {"n_fft": 400, "hop_length": 160, "power": 2},
    "22.05 kHz, 1024/256, 80 slaney mels, power 1": _USUAL | _SLANEY | {"sample_rate": 22050},
    "the same, up to 8 kHz": _USUAL | _SLANEY | {"sample_rate": 22050, "f_max": 8000},
    "24 kHz, 1024/256, 100 htk mels, power 1": _USUAL | {"sample_rate": 24000, "n_mels": 100},
}


def setup(description: str | None, half: str = "report") -> tuple[list[Clip], torch.device]:
    """Parse the command line. Returns the clips, on the device, and the device."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--half", choices=("tune", "report"), default=half, help=f"of the corpus; default: {half}")
    parser.add_argument("--audio", nargs="+", type=Path, help="folders of your own recordings, in place of the corpus")
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    torch.manual_seed(0)
    clips = [clip for folder in args.audio or [corpus.built() / args.half] for clip in corpus.load(folder)]
    print(f"{len(clips)} clips; torch {torch.__version__} on {args.device}, {torch.get_num_threads()} threads")
    print("Each figure of quality is the median, with the worst in brackets.")
    return [clip._replace(waveform=clip.waveform.to(args.device)) for clip in clips], torch.device(args.device)


def wide_band_speech(clips: Sequence[Clip]) -> list[Clip]:
    """The speech at 16 kHz, or all clips if there is none."""
    return [clip for clip in clips if (clip.kind, clip.rate) == ("speech", 16000)] or list(clips)


def excerpt(clips: Sequence[Clip], length: int) -> Tensor:
    """``length`` samples of speech to time a method on, repeated if need be."""
    joined = torch.cat([clip.waveform for clip in wide_band_speech(clips)[::-1]])
    return joined.repeat(-(-length // len(joined)))[:length]


def shortened(clips: Sequence[Clip], length: int) -> list[Clip]:
    return [clip._replace(waveform=clip.waveform[:length]) for clip in clips]


def at_rate(clips: Sequence[Clip], rate: int) -> list[Clip]:
    resample = torchaudio.functional.resample
    return [clip._replace(waveform=resample(clip.waveform, clip.rate, rate), rate=rate) for clip in clips]


def _log_image(values: Tensor, power: float) -> Tensor:
    return (values + 1e-5**power * values.max()).log()[None, None]


def blurred(values: Tensor, power: float) -> Tensor:
    """As an acoustic model predicts a mel: its log smoothed over 3 frames and bands, and slowly off by 1 dB."""
    kernel = torch.outer(values.new_tensor([0.15, 0.7, 0.15]), values.new_tensor([0.25, 0.5, 0.25]))
    smooth = F.conv2d(F.pad(_log_image(values, power), (1, 1, 1, 1), "replicate"), kernel[None, None])
    knots = torch.randn(1, 1, *(size // 8 + 2 for size in values.shape), generator=torch.Generator().manual_seed(0))
    error = F.interpolate(knots, values.shape, mode="bicubic").to(values)
    return (smooth + 0.115 * power * error / error.std())[0, 0].exp()


def shrunk(values: Tensor, power: float) -> Tensor:
    """A blur that the vocoder never saw: the log shrunk to half its frames and 3/4 of its bands, and back."""
    small = F.interpolate(_log_image(values, power), scale_factor=(0.75, 0.5), mode="bicubic", antialias=True)
    return F.interpolate(small, values.shape, mode="bicubic")[0, 0].exp()


def multiplicative(level: float) -> Callable[[Tensor], Tensor]:
    return lambda magnitude: magnitude * (1 + level * torch.randn_like(magnitude))


def log_normal(level: float) -> Callable[[Tensor], Tensor]:
    return lambda magnitude: magnitude * (level * torch.randn_like(magnitude)).exp()


def additive(level: float) -> Callable[[Tensor], Tensor]:
    return lambda magnitude: magnitude + level * magnitude.square().mean().sqrt() * torch.randn_like(magnitude)


def snr(reference: Tensor, estimate: Tensor) -> float:
    return -20 * float(pr.relative_error(reference, estimate).log10())


def snr_by_parts(reference: Tensor, estimate: Tensor) -> float:
    """The SNR with each part between pauses at its better sign."""
    return snr(reference, align_parts(reference, estimate))


def sc(reference: Tensor, estimate: Tensor, n_fft: int = 512, hop: int = 128, win_length: int | None = None) -> float:
    spectrogram = torchaudio.transforms.Spectrogram(n_fft, win_length, hop, power=1).to(reference.device)
    return 20 * float(pr.spectral_convergence(spectrogram(reference), spectrogram(estimate)).log10())


def _at_16k(clip: Clip, estimate: Tensor) -> Tensor:
    return torchaudio.functional.resample(torch.stack([clip.waveform, estimate]).cpu(), clip.rate, 16000)


def pesq_of(clip: Clip, estimate: Tensor) -> float:
    """Wide-band PESQ."""
    return pesq(16000, *_at_16k(clip, estimate).numpy(), "wb")


def zimtohrli_of(clip: Clip, estimate: Tensor) -> float:
    """A model of how listeners rate any sound, from 1 to 5."""
    both = torch.stack([clip.waveform, estimate]).cpu()
    return zimtohrli.mos_from_signals(*torchaudio.functional.resample(both, clip.rate, 48000).numpy())


def heard(clips: Sequence[Clip], sounds: Sequence[Tensor]) -> str:
    """PESQ on the speech among the clips, and Zimtohrli on each kind."""
    speech = [pair for pair in zip(clips, sounds, strict=True) if pair[0].kind != "music"]
    scores = summary([clip for clip, _ in speech], [pesq_of(*pair) for pair in speech], digits=2)
    return f"PESQ {scores}; Zimtohrli {summary(clips, map(zimtohrli_of, clips, sounds), digits=2)}"


def estoi_of(clip: Clip, estimate: Tensor) -> float:
    return stoi(*_at_16k(clip, estimate).numpy(), 16000, extended=True)


def click_error(kind: type) -> float:
    """The SC of a click in digital silence after the mel inversion ``kind``, as the median over five places."""
    mel = torchaudio.transforms.MelSpectrogram(**_USUAL, **_SLANEY)
    clicks = (torch.arange(8000) == torch.arange(4000, 4250, 50)[:, None]).float()
    return statistics.median(sc(x, y, 1024, 256) for x, y in zip(clicks, kind(mel)(mel(clicks), 8000), strict=True))


def tone_swing(kind: type, rate: int) -> float:
    """By how many dB the envelope of a steady 1 kHz swings, after the inversion ``kind`` of 80 mels at 2048/512."""
    mel = torchaudio.transforms.MelSpectrogram(rate, 2048, hop_length=512, n_mels=80)
    sound = kind(mel)(mel((2 * torch.pi * 1000 / rate * torch.arange(3 * rate)).sin()))
    envelope = torch.fft.ifft(torch.fft.rfft(sound), len(sound)).abs()[rate // 2 : -rate // 2]
    return 20 * float((envelope.max() / envelope.min()).log10())


def highest_line(invert: torch.nn.Module, mel: torch.nn.Module) -> float:
    """By how many dB the highest line from 4 to 7.5 kHz stands out, when white noise at 16 kHz comes back."""
    sound = invert(mel(0.1 * torch.randn(128001, generator=torch.Generator().manual_seed(0))))
    level = 10 * torchaudio.transforms.Spectrogram(2048, hop_length=512)(sound).mean(-1)[512:960].log10()
    return float(level.max() - level.median())


def summary(clips: Sequence[Clip], values: Iterable[float], worst: Callable = min, digits: int = 1) -> str:
    """The median and the worst of one value per clip: over all clips, and for each kind."""
    groups: dict[str, list[float]] = {"all": []}
    for clip, value in zip(clips, values, strict=True):
        for kind in ("all", clip.kind):
            groups.setdefault(kind, []).append(value)
    groups = {"all": groups["all"]} if len(groups) == 2 else groups
    return ", ".join(f"{kind} {statistics.median(v):.{digits}f} ({worst(v):.{digits}f})" for kind, v in groups.items())


def quality(clips: Sequence[Clip], restore: Callable[[Tensor], Tensor], by_parts: bool = False) -> str:
    """The SNR and the SC with which ``restore`` returns each clip's waveform, and if asked the SNR ``by_parts``."""
    pairs = [(clip.waveform, restore(clip.waveform)) for clip in clips]
    snrs, scs = ([measure(*pair) for pair in pairs] for measure in (snr, sc))
    more = f"; SNR by parts {summary(clips, [snr_by_parts(*pair) for pair in pairs])}" if by_parts else ""
    return f"SNR {summary(clips, snrs)}; SC {summary(clips, scs, max)}{more}"


def through(invert: torch.nn.Module, corrupt: Callable[[Tensor], Tensor] = Tensor.clone) -> Callable[[Tensor], Tensor]:
    """The way of a waveform through a measurement, ``corrupt`` and its inversion ``invert``."""
    return lambda x: invert(corrupt(invert.spec(x)), len(x))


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


class Work(TorchDispatchMode):
    """Counts the operations that are not views, and the bytes of their arguments and results."""

    operations = moved = 0

    def __torch_dispatch__(
        self, operation: Callable, _: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        result = operation(*args, **(kwargs or {}))
        if not operation.is_view:
            self.operations += 1
            self.moved += sum(leaf.nbytes for leaf in tree_leaves((args, result)) if isinstance(leaf, Tensor))
        return result


def work_of(method: Callable[..., Tensor], values: Tensor, *arguments: object) -> Work:
    """The work of one call. Ours is counted on the meta device, where it takes the path of a GPU.

    torch.istft reads a value, so Griffin-Lim is counted where it runs.
    """
    is_ours = type(method).__module__.startswith("torch_stftpr")
    values = values.to("meta") if is_ours else values
    method(values, *arguments)
    with Work() as work:
        method(values, *arguments)
    return work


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
