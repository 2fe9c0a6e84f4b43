"""What ``inverse_of`` reads, refuses and shows. ``test_tools.py`` checks the sound."""

import re

import pytest
import torch
import torchaudio
import torchaudio.transforms as T
from support import noise, polarized, snr, voice
from torch import nn

import torch_stftpr as pr
from torch_stftpr.pipeline.waveform_stages import Deemphasis
from torch_stftpr.stft.resampling import Resampler

MEL = T.MelSpectrogram(n_fft=512, hop_length=128, n_mels=40)


class Doubled(T.Spectrogram):
    def forward(self, waveform):
        return 2 * super().forward(waveform)


def test_several_windows_come_back_exactly_through_a_chain():
    front, x = nn.Sequential(T.Preemphasis(), polarized(power=2), T.AmplitudeToDB()), 30 * voice(5001)
    assert snr(x, pr.inverse_of(front)(front(x), 5001)) >= 70


def test_the_repr_shows_the_steps_and_options_reach_the_inversion():
    front = nn.Sequential(T.Resample(8000, 16000), T.Preemphasis(), MEL, T.AmplitudeToDB())
    shown = repr(pr.inverse_of(front, n_iter=7, stereo=True))
    assert re.search(r"FromDecibels.*MelSpectrogramInversion.*n_iter=7.*stereo=True.*Deemphasis.*Resample", shown, re.S)
    assert "MelVocoder" in repr(pr.inverse_of(front, vocoder=True))


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([MEL, nn.Sequential(T.AmplitudeToDB(), T.ComputeDeltas())], r"transform\[1\]\[1\] is a ComputeDeltas"),
        ([Doubled()], r"transform\[0\] is a Doubled"),
        ([T.Spectrogram(), T.AmplitudeToDB(), T.MelScale(20)], r"follow a Spectrogram.*transform\[2\]"),
        ([MEL, T.Preemphasis()], r"before the one spectrogram.*transform\[1\]"),
        ([T.AmplitudeToDB(), MEL], r"after the spectrogram.*transform\[0\]"),
        ([T.Spectrogram(power=None)], "InverseSpectrogram"),
        ([T.Preemphasis()], "none of its stages"),
    ],
)
def test_a_step_that_cannot_be_undone_is_named_with_its_place(steps, message):
    with pytest.raises(ValueError, match=message):
        pr.inverse_of(nn.Sequential(*steps))


def test_the_vocoder_needs_a_mel_and_few_coefficients_hold_no_pitch():
    with pytest.raises(ValueError, match="Drop vocoder"):
        pr.inverse_of(T.Spectrogram(), vocoder=True)
    with pytest.warns(match="13 cepstral coefficients hold no pitch"):
        pr.inverse_of(T.MFCC(n_mfcc=13, melkwargs={"n_mels": 40}))


def test_a_padded_batch_through_resampling_and_the_whole_chain_compiles():
    front = nn.Sequential(T.Preemphasis(), T.Resample(3, 2), T.Spectrogram(32, hop_length=8, pad=5)).double()
    chain, x = pr.inverse_of(front, n_iter=2, synchronisation="pyramid"), noise(300, dtype=torch.float64)
    long, short = front(x), front(x[:211])
    batch = torch.stack([long, nn.functional.pad(short, (0, long.shape[1] - short.shape[1]))])
    found = chain(batch, 300, lengths=torch.tensor([300, 211]))
    assert snr(chain(short, 211), found[1, :211]) >= 100 and not found[1, 211:].any()
    torch.compiler.reset()
    torch.testing.assert_close(torch.compile(chain, fullgraph=True, backend="eager")(batch), chain(batch))


@pytest.mark.parametrize("coeff", [0, 0.97, -0.5, 0.999])
def test_deemphasis_undoes_preemphasis_at_any_level(coeff):
    x = 3e4 * noise(2, 3000, dtype=torch.float64)
    torch.testing.assert_close(Deemphasis(coeff)(torchaudio.functional.preemphasis(x, coeff)), x)


@pytest.mark.parametrize(("source", "target"), [(16000, 44100), (63, 50), (2, 1)])
def test_the_resampler_keeps_a_tone_in_place_and_lets_no_alias_through(source, target):
    def tone(share, rate):
        return (torch.pi * share * min(source, target) / rate * torch.arange(4000.0).double()).sin()[None]

    resample, inner = Resampler(source, target), slice(200, 1800)
    torch.testing.assert_close(resample(tone(0.88, source))[:, inner], tone(0.88, target)[:, inner], atol=3e-3, rtol=0)
    assert source < target or resample(tone(1.03, source))[:, inner].abs().max() <= 1e-3
