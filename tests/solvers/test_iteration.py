import pytest
import torch
from support import noise, speech
from torchaudio.transforms import MelSpectrogram

import torch_stftpr as pr
from torch_stftpr.solvers.iteration import Factors, Transform, iterate
from torch_stftpr.stft.framing import Framing


def test_the_fused_steps_follow_the_plain_formula():
    window, x = torch.hann_window(16, dtype=torch.float64), noise(1, 100, dtype=torch.float64)
    transform = Transform(Framing(16, 4, "reflect"), window, 100, None, None)
    steps = [
        Factors(0.9, -0.4, 0.8, 1.0),
        Factors(1.1, 0.2, 0.6, 0.7),
        Factors(0.5, -0.3, 0.4, 0.3),
        Factors(1.0, 0.1, 0.2, 0.5),
    ]

    def stft(signal):
        return torch.stft(signal, 16, 4, window=window, return_complex=True).mT

    amplitude = stft(x).abs()
    current = first = amplitude * stft(x.flip(1)).sgn()
    push = velocity = 0
    before = None
    for step in steps:
        consistent = stft(torch.istft(current.mT, 16, 4, window=window, length=100))
        push = step.memory * push + step.push * (consistent - current)
        velocity = 0 if before is None else step.friction * velocity + step.momentum * (consistent - before)
        current, before = amplitude * (consistent + push + velocity).sgn(), consistent
    torch.testing.assert_close(iterate(first, amplitude, transform, None, steps), current)


@pytest.mark.parametrize("of_mel", [False, True])
def test_more_iterations_bring_speech_closer(of_mel):
    mel = MelSpectrogram(16000, 1024, hop_length=256, n_mels=80, power=1)
    measure = mel if of_mel else mel.spectrogram
    values = measure(torch.stack([x[cut:][:24001] for x in speech() for cut in (0, 8053, 16106)]))
    errors = []
    for n_iter in (0, 1, 2, 4, 8, 16):
        sound = pr.inverse_of(measure, n_iter=n_iter)(values, 24001)
        errors.append(20 * pr.spectral_convergence(values, measure(sound)).log10().mean())
    assert torch.stack(errors).diff().max() <= -1
