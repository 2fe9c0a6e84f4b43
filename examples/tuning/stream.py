"""Check the constants of the stream of one window: vary each, and take the mean PESQ."""

from statistics import mean

import torch
from torch.nn.utils.rnn import pad_sequence
from torchaudio.transforms import MelSpectrogram, Spectrogram
from trials import common, setup

import torch_stftpr as pr

trials = setup(__doc__)
speech = trials.speech()
batch = pad_sequence([clip.waveform for clip in speech], batch_first=True)
measures = {
    "a spectrogram": Spectrogram(1024, hop_length=256, power=1),
    "a mel": MelSpectrogram(**next(iter(common.MEL_CASES.values()))),
}
for kind, measure in measures.items():
    stream = pr.StreamingSpectrogramInversion(pr.inverse_of(measure).invert)
    for name, tuning in trials.varied(stream.tuning):
        stream.tuning = tuning
        sounds = torch.cat([stream(measure(batch)), stream.flush(batch.shape[-1])], -1)
        scores = [common.pesq_of(clip, y[: len(clip.waveform)]) for clip, y in zip(speech, sounds, strict=True)]
        print(f"{kind}, {name}: {mean(scores):.2f}", flush=True)
