"""Check the constants of the stream with no look-ahead: vary each, and take the mean PESQ at several sizes."""

from statistics import mean

import torch
from torch.nn.utils.rnn import pad_sequence
from torchaudio.transforms import MelSpectrogram, Spectrogram
from trials import common, setup

import torch_stftpr as pr
from torch_stftpr.solvers.live.step import LiveStep
from torch_stftpr.solvers.tuned import LIVE_TUNING

trials = setup(__doc__)
speech = trials.speech()
batch = pad_sequence([clip.waveform for clip in speech], batch_first=True)
long, htk, short = (MelSpectrogram(**case) for case in list(common.MEL_CASES.values())[:3])
sizes = (1024, 256), (512, 128), (320, 80), (320, 160)
for names, measures in {
    ("reach", "across"): [Spectrogram(n_fft, hop_length=hop, power=1) for n_fft, hop in trials.some(sizes)],
    ("mel_across",): [long, htk],
    ("short_mel_across",): [short],
}.items():
    for name, tuning in trials.varied(LIVE_TUNING, names):
        cells = []
        for measure in measures:
            stream = pr.StreamingSpectrogramInversion(pr.inverse_of(measure), lookahead=0)
            solver = stream.invert.inversion.solver
            vars(solver)["live_step"] = LiveStep(solver.grid, stream.step.bands, tuning)  # In place of the cached one.
            sounds = torch.cat([stream(measure(batch)), stream.flush(batch.shape[-1])], -1)
            cells.append(
                mean(common.pesq_of(clip, y[: len(clip.waveform)]) for clip, y in zip(speech, sounds, strict=True))
            )
        print(f"{name}: {', '.join(f'{cell:.2f}' for cell in cells)}", flush=True)
