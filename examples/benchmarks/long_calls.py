"""Plain calls on 30 seconds, 5 minutes and 20 minutes at 44.1 kHz: their time, their memory, and any seam.

Each call runs in a process of its own. Its memory is the rise of the peak resident size, less the result (on Linux).
"""

import multiprocessing
import time
from collections.abc import Callable
from pathlib import Path
from unittest.mock import patch

import torch
import torchaudio.transforms as T
from common import at_rate, setup
from torch import Tensor, nn

import torch_stftpr as pr
from torch_stftpr.stft import splitting

RATE = 44100
SECONDS = (30, 300, 1200)
SIZES = {"n_fft": 2048, "hop_length": 512}
MEL = T.MelSpectrogram(RATE, n_mels=128, **SIZES)
FRONT = nn.Sequential(T.Preemphasis(), MEL, T.AmplitudeToDB())
CASES: dict[str, tuple[nn.Module, Callable[[], nn.Module]]] = {
    "SpectrogramInversion": (MEL.spectrogram, lambda: pr.SpectrogramInversion(**SIZES)),
    "MelVocoder": (MEL, lambda: pr.MelVocoder(MEL)),
    "a chain": (FRONT, lambda: pr.inverse_of(FRONT)),
    "Stretch": (nn.Identity(), lambda: pr.Stretch(RATE, 0.8)),
    "PitchShift": (nn.Identity(), lambda: pr.PitchShift(RATE, 4)),
}


def resident(kind: str) -> int:
    """In bytes: ``"VmRSS"`` now, or ``"VmHWM"`` at its peak."""
    return 1024 * int(Path("/proc/self/status").read_text().partition(f"{kind}:")[2].split()[0])


def cost(name: str, excerpt: Tensor, seconds: int) -> tuple[float, int]:
    """The seconds and the bytes of one call, on the features of an ``excerpt`` of 30 seconds, repeated."""
    measure, build = CASES[name]
    layer = build()
    short = measure(excerpt)
    layer(short[..., : short.shape[-1] // 30])
    values = torch.cat([short] * (seconds // SECONDS[0]), -1)
    Path("/proc/self/clear_refs").write_text("5")  # Forget the peak so far.
    before = resident("VmRSS")
    start = time.perf_counter()
    result = layer(values)
    return time.perf_counter() - start, resident("VmHWM") - before - result.nbytes


def worst_second(measure: nn.Module, sound: Tensor, wanted: Tensor) -> float:
    """The SC in dB of the second in which ``sound`` is furthest from the magnitudes ``wanted`` at power 2."""
    pair = (values.sqrt().unfold(-1, RATE // 512, RATE // 512).transpose(0, 1) for values in (wanted, measure(sound)))
    return 20 * float(pr.spectral_convergence(*pair).max().log10())


if __name__ == "__main__":
    clips, _ = setup(__doc__)
    joined = torch.cat([clip.waveform.cpu() for clip in at_rate(clips[::2], RATE)]).repeat(10)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in CASES:
            excerpt = joined[: SECONDS[0] * RATE].clone()
            costs = [pool.apply(cost, (name, excerpt, seconds)) for seconds in SECONDS]
            sizes = ", ".join(f"{size / 1e9:.2f}" for _, size in costs)
            ratios = ", ".join(f"{seconds / costs[0][0]:.1f}" for seconds, _ in costs[1:])
            print(f"{name}: {sizes} GB; {ratios} x the time of 30 s", flush=True)
    x = joined[: 80 * RATE]
    for name in ("SpectrogramInversion", "MelVocoder"):
        measure, build = CASES[name]
        pieces = build()(measure(x), len(x))
        with patch.object(splitting, "AT_ONCE", 10**12):
            whole = build()(measure(x), len(x))
        worst = [worst_second(measure, sound, measure(x)) for sound in (pieces, whole)]
        print(f"{name}, 80 s: the worst second has an SC of {worst[0]:.1f} dB in pieces, and {worst[1]:.1f} dB whole")
