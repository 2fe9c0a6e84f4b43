"""What a model in training pays: the measurement's time, the memory kept for backward, and the work on a GPU."""

from functools import partial
from statistics import median

import torch
import torchaudio
from common import excerpt, gradient, multiplicative, setup, tensor_peak, times, wide_band_speech, work_of
from learning import error_left
from torch import Tensor, nn

import torch_stftpr as pr

clips, device = setup(__doc__)
spec, x = pr.STFTMagnitude(pr.PolarizedWindows(512, 128)).to(device), excerpt(clips, 160000)
plain = torchaudio.transforms.Spectrogram(512, hop_length=128, power=1).to(device)
mel = torchaudio.transforms.MelSpectrogram(16000, 512, hop_length=128, n_mels=80).to(device)

seconds = times({"ours": partial(spec, x), "peer": partial(plain, x)})
print(f"the measurement: {seconds['ours'] / seconds['peer']:.1f} x the time of Spectrogram")
batch = excerpt(clips, 15 * 32000).view(15, -1)
seconds = times({"ours": partial(gradient, spec, batch), "peer": partial(gradient, plain, batch)})
print(f"forward and backward on 15 clips of 2 s: {seconds['ours'] / seconds['peer']:.1f} x")


def kept(invert: nn.Module, magnitude: Tensor) -> float:
    """The bytes that a backward pass holds on to, as a multiple of the input's."""
    sizes = {}

    def note(saved: Tensor) -> Tensor:
        sizes[saved.untyped_storage().data_ptr()] = saved.untyped_storage().nbytes()
        return saved

    with torch.autograd.graph.saved_tensors_hooks(note, lambda saved: saved):
        invert(magnitude.detach().requires_grad_())
    return sum(sizes.values()) / magnitude.nbytes


noisy, settings = multiplicative(0.05)(spec(x)), {"hop_length": 128, "power": 1}
cases = {
    "GL-32": (torchaudio.transforms.GriffinLim(512, **settings), plain(x)),
    "default": (pr.InverseSTFTMagnitude(spec), noisy),
    "n_iter=8": (pr.InverseSTFTMagnitude(spec, n_iter=8), noisy),
    "robust, n_iter=8": (pr.InverseSTFTMagnitude(spec, n_iter=8, robust=True), noisy),
    "robust, n_iter=32": (pr.InverseSTFTMagnitude(spec, n_iter=32, robust=True), noisy),
    "spectrogram, pyramid": (
        pr.SpectrogramInversion(512, **settings, synchronisation="pyramid", hold_phase=False),
        plain(x),
    ),
    "mel": (pr.MelSpectrogramInversion(mel, hold_phase=False), mel(x)),
    "spectrogram, held": (
        pr.SpectrogramInversion(512, **settings, synchronisation="pyramid", hold_phase=True),
        plain(x),
    ),
    "mel, held": (pr.MelSpectrogramInversion(mel, hold_phase=True), mel(x)),
    "vocoder": (pr.MelVocoder(mel), mel(x)),
}
for name, (invert, magnitude) in cases.items():
    invert.to(device)
    peak = tensor_peak(partial(gradient, invert, magnitude), device) / magnitude.nbytes
    work = work_of(invert, magnitude)
    print(
        f"{name:<22}keeps {kept(invert, magnitude):5.1f} x its input, peak {peak:5.0f} x; "
        f"{work.operations:5} operations, {work.moved / 1e6:5.0f} MB moved"
    )

usual = torchaudio.transforms.MelSpectrogram(16000, 1024, hop_length=256, n_mels=80).to(device)
held = {
    "spectrogram": (usual.spectrogram, pr.SpectrogramInversion(1024, hop_length=256, hold_phase=True)),
    "mel": (usual, pr.MelSpectrogramInversion(usual, hold_phase=True)),
    "vocoder": (usual, pr.MelVocoder(usual)),
}
some = [clip.waveform[:24001] for clip in wide_band_speech(clips)[::4]]
for name, (measure, invert) in held.items():
    values = measure(x)
    seconds = times({"forward": partial(invert, values), "both": partial(gradient, invert, values)})
    share = kept(invert, values) * values.nbytes / usual.spectrogram(x).nbytes
    left = [error_left(measure, invert, signal) for signal in some]
    print(
        f"{name} with the phases held, 1024/256: "
        f"forward and backward {seconds['both'] / seconds['forward']:.2f} x forward; "
        f"keeps {share:.1f} x the spectrogram; learning leaves {median(left):.1%} ({max(left):.1%}) of the error"
    )
seconds = times({name: partial(held[name][1], usual(x)) for name in ("mel", "vocoder")}, rounds=15)
print(f"forward, the vocoder takes {seconds['vocoder'] / seconds['mel']:.2f} x the time of MelSpectrogramInversion")

lengths = torch.randint(8000, 160000, (16,), generator=torch.Generator().manual_seed(0))
for name, (measure, invert) in held.items():
    batch = measure(x).expand(len(lengths), -1, -1)
    items = [(batch[0, :, : length // 256 + 1], length) for length in lengths.tolist()]
    calls = {
        "batch": partial(invert, batch, lengths=lengths),
        "alone": lambda f=invert, i=items: [f(*one) for one in i],
    }
    seconds = times(calls, rounds=3)
    print(
        f"{name}: 16 unsorted clips of 0.5 to 10 s take {seconds['batch'] / seconds['alone']:.2f} x as a padded batch"
    )
