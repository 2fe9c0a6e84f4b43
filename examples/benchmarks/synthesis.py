"""The vocoder on the mel of speech synthesis: true, predicted by a small model, and under two made blurs.

It also gives what filling the full band gains, what both options cost, and the quality and the pace of a stream.
"""

import subprocess
import sys
from functools import partial
from pathlib import Path

import corpus
import torch
from common import at_rate, blurred, excerpt, heard, setup, shrunk, summary, times, wide_band_speech, zimtohrli_of
from streams import pace, sounds, streamed
from torchaudio.transforms import MelSpectrogram

import torch_stftpr as pr

EXAMPLES = Path(__file__).parents[1]
sys.path.append(str(EXAMPLES))
from learned.acoustic import MEL, RATE, AcousticModel, log_mel, texture  # noqa: E402


def acoustic_model() -> AcousticModel:
    """Trained on the tuning half, by the first call."""
    path = corpus.built().parent / "acoustic.pt"
    if not path.exists():
        subprocess.run([sys.executable, EXAMPLES / "train_acoustic.py", "--output", path], check=True)
    model = AcousticModel()
    model.load_state_dict(torch.load(path))
    return model.eval()


def full_band_gains(clips: list[corpus.Clip], mel: MelSpectrogram) -> str:
    both = [pr.MelVocoder(mel, full_band=on) for on in (False, True)]
    plain, full = ([zimtohrli_of(c, invert(mel(c.waveform), len(c.waveform))) for c in clips] for invert in both)
    return f"Zimtohrli {summary(clips, plain, digits=2)} without, and {summary(clips, full, digits=2)} with it"


if __name__ == "__main__":
    clips, _ = setup(__doc__)
    clips = [clip._replace(waveform=clip.waveform.cpu()) for clip in clips]
    speech = at_rate(wide_band_speech(clips), RATE)
    mels = {
        "true": log_mel,
        "learned": acoustic_model().predicted,
        "blurred": lambda x: blurred(MEL(x), 1).log(),
        "shrunk": lambda x: shrunk(MEL(x), 1).log(),
    }
    methods = {
        "MelSpectrogramInversion": pr.MelSpectrogramInversion(MEL, scale="log"),
        "MelVocoder": pr.MelVocoder(MEL, scale="log"),
        "predicted=True": pr.MelVocoder(MEL, scale="log", predicted=True),
    }
    for kind, make in mels.items():
        for name, invert in methods.items():
            results = [invert(make(clip.waveform), len(clip.waveform)) for clip in speech]
            ratios = [texture(log_mel(y)) / texture(log_mel(c.waveform)) for c, y in zip(speech, results, strict=True)]
            textures = summary(speech, ratios, partial(max, key=lambda ratio: abs(ratio - 1)), digits=2)
            print(f"{kind}, {name}: texture {textures}; {heard(speech, results)}", flush=True)

    wide = at_rate([clip for clip in clips if clip.rate > RATE], RATE)
    print("full_band, music above 8 kHz:", full_band_gains(wide, MEL) if wide else "no clip has that band")
    narrow = MelSpectrogram(16000, 1024, hop_length=256, n_mels=64, f_max=4000, power=1, mel_scale="slaney")
    print("full_band, speech above 4 kHz:", full_band_gains(at_rate(wide_band_speech(clips), 16000), narrow))

    values = mels["learned"](excerpt(clips, 10 * RATE))
    options = {"neither": {}, "full_band": {"full_band": True}, "predicted": {"predicted": True}}
    seconds = times(
        {name: partial(pr.MelVocoder(MEL, scale="log", **own), values) for name, own in options.items()}, 15
    )
    print(", ".join(f"{name} takes {seconds[name] / seconds['neither']:.2f} x" for name in list(options)[1:]))

    torch.set_num_threads(1)
    for kind, own in (("true", {}), ("learned", {"predicted": True, "full_band": True})):
        invert = pr.MelVocoder(MEL, scale="log", **own)
        print(f"{kind}, {own}, whole: {heard(speech, sounds(speech, mels[kind], invert))}")
        line = heard(speech, sounds(speech, mels[kind], partial(streamed, invert, 5)))
        print(f"  as a stream: {line}; {pace(invert, 5, values, RATE)}", flush=True)
