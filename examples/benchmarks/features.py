"""Other tools' features, undone in one call, beside a pseudo-inverse with Griffin-Lim and the same other steps."""

import warnings
from functools import partial

import torch
import torch.nn.functional as F
import torchaudio
from common import at_rate, pesq_of, setup, summary, wide_band_speech
from front_ends import USUAL, band_errors, delay_ms
from torch import Tensor

from torch_stftpr.framing import fit
from torch_stftpr.inversion.spectrogram.base import OneWindowInversion
from torch_stftpr.undo.chain import InverseChain


class PseudoInverse(torch.nn.Module):
    """The usual way, with the settings of ``invert``."""

    def __init__(self, invert: OneWindowInversion) -> None:
        super().__init__()
        self.invert = invert

    def forward(self, values: Tensor, length: int, lengths: None) -> Tensor:
        invert = self.invert
        spectrum = invert.amplitude(values.mT[None], None)[0] ** invert.power
        if hasattr(invert, "n_mels"):
            spectrum = (spectrum @ torch.linalg.pinv(invert.mean, rtol=1e-3).float()).relu()
        sizes = invert.n_fft, invert.hop_length, invert.n_fft
        sound = torchaudio.functional.griffinlim(
            spectrum.T, invert.window.float(), *sizes, invert.power, 32, 0.99, None, True
        )
        return fit(sound if invert.center else F.pad(sound, (invert.n_fft // 2, 0)), length)


def with_griffin_lim(chain: InverseChain) -> InverseChain:
    return InverseChain(
        chain.before, PseudoInverse(chain.invert), chain.after, chain.rows, frames_first=chain.frames_first
    )


if __name__ == "__main__":
    clips, _ = setup(__doc__)
    warnings.simplefilter("ignore")
    print("| Features | PESQ | With the vocoder | Pseudo-inverse, GL-32 | Level, low | Level, high | Delay, ms |")
    for name, build in USUAL.items():
        rate, make, undo = build()
        speech = at_rate(wide_band_speech(clips), rate)
        signals = [clip.waveform.cpu() for clip in speech]
        features, lengths = list(map(make, signals)), list(map(len, signals))
        ours = undo()
        has_mel = hasattr(ours.invert, "n_mels") and "LFCC" not in name
        methods = [ours, undo(vocoder=True) if has_mel else None, with_griffin_lim(ours)]
        sounds = [list(map(method, features, lengths)) if method else None for method in methods]
        cells = [summary(speech, map(pesq_of, speech, own), digits=2) if own else "" for own in sounds]
        levels = zip(*(band_errors(x, y, rate) for x, y in zip(signals, sounds[0], strict=True)), strict=True)
        delays = [delay_ms(x, y, rate) for x, y in zip(signals, sounds[0], strict=True)]
        cells += [summary(speech, values, partial(max, key=abs)) for values in (*levels, delays)]
        print(f"| {name} | {' | '.join(cells)} |".replace("all ", ""), flush=True)
