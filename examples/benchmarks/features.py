"""Other tools' features, undone in one call, beside a pseudo-inverse with Griffin-Lim and the same other steps."""

import warnings
from functools import partial

import torch
import torch.nn.functional as F
import torchaudio
from common import at_rate, pesq_of, setup, summary, wide_band_speech
from front_ends import USUAL, band_errors, delay_ms
from torch import Tensor

from torch_stftpr.pipeline.inverse_chain import InverseChain
from torch_stftpr.solvers.grid import Task
from torch_stftpr.solvers.mel import MelSolver
from torch_stftpr.solvers.solver import Solution, Solver


class PseudoInverse(Solver):
    """The usual way, as a solver: for a mel the pseudo-inverse of its filters, and then GL-32."""

    def __init__(self, solver: Solver) -> None:
        super().__init__()
        self.inner = solver
        self.grid = solver.grid
        self.n_iter = 32

    def used_rows(self, amplitude: Tensor) -> Tensor:
        return self.inner.used_rows(amplitude)

    def solve(self, amplitude: Tensor, task: Task) -> Solution:
        if isinstance(self.inner, MelSolver):
            bands = self.inner.bands
            inverse = torch.linalg.pinv(bands.constant("mean"), rtol=1e-3).float()
            amplitude = (amplitude**bands.power @ inverse).relu() ** (1 / bands.power)
        framing = self.grid.framing
        sizes = framing.n_fft, framing.hop_length, framing.n_fft
        sound = torchaudio.functional.griffinlim(
            amplitude.mT, self.grid.window.float(), *sizes, 1, 32, 0.99, None, True
        )
        return Solution(F.pad(sound, (framing.n_fft // 2, framing.n_fft - framing.n_fft // 2)), amplitude)


def with_griffin_lim(chain: InverseChain) -> InverseChain:
    chain.invert.solver = PseudoInverse(chain.invert.solver)
    return chain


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
        methods = [ours, undo(vocoder=True) if has_mel else None, with_griffin_lim(undo())]
        sounds = [list(map(method, features, lengths)) if method else None for method in methods]
        cells = [summary(speech, map(pesq_of, speech, own), digits=2) if own else "" for own in sounds]
        levels = zip(*(band_errors(x, y, rate) for x, y in zip(signals, sounds[0], strict=True)), strict=True)
        delays = [delay_ms(x, y, rate) for x, y in zip(signals, sounds[0], strict=True)]
        cells += [summary(speech, values, partial(max, key=abs)) for values in (*levels, delays)]
        print(f"| {name} | {' | '.join(cells)} |".replace("all ", ""), flush=True)
