"""Apply a trained checkpoint to a recording: python examples/apply.py MODEL.ckpt noisy.wav -o clean.wav

An enhancer removes noise. Any other model is given the recording's mel or magnitudes, and makes sound from them.
The result has the model's sample rate.
"""

import argparse
from pathlib import Path

import torch
import torchaudio
from learned import Enhancer, Vocoder
from learned.methods import load_model

from torch_stftpr.files import read_audio, write_audio
from torch_stftpr.stft.framing import fit

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("checkpoint", type=Path)
parser.add_argument("recording", type=Path)
parser.add_argument("-o", "--output", type=Path, required=True, help="a new .wav or .flac file")
args = parser.parse_args()
try:
    if args.output.exists():
        raise ValueError(f"the output must be new, but {args.output} exists. Choose another name.")
    (model, _), (waveform, rate) = load_model(args.checkpoint), read_audio(args.recording)
    waveform = torchaudio.functional.resample(waveform, rate, model.hparams.sample_rate)
    padded = fit(waveform, max(waveform.shape[-1], model.hparams.n_fft))
    with torch.no_grad():
        measure = model.observe if isinstance(model, Vocoder) else model.spec
        result = model(padded) if isinstance(model, Enhancer) else model(measure(padded), padded.shape[-1])
    write_audio(args.output, result[:, : waveform.shape[-1]], model.hparams.sample_rate)
except (ValueError, OSError) as error:
    raise SystemExit(f"apply.py: {error}") from error
print(f"wrote {args.output}")
