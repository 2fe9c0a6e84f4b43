"""Check the constants of ``full_band`` and ``predicted`` by varying each."""

from importlib import import_module
from statistics import mean, median

from torchaudio.transforms import MelSpectrogram
from trials import common, setup

import torch_stftpr as pr
from torch_stftpr.solvers.settings import mel_settings
from torch_stftpr.solvers.vocoder.high_band import HighBand
from torch_stftpr.solvers.vocoder.noise_restoration import NoiseRestoration
from torch_stftpr.solvers.vocoder.tuned import HIGH_BAND, NOISE

acoustic = import_module("learned.acoustic")
trials = setup(__doc__)
MEL = acoustic.MEL
narrow = MelSpectrogram(16000, 1024, hop_length=256, n_mels=64, f_max=4000, power=1, mel_scale="slaney")
wide = common.at_rate([clip for clip in trials.clips if clip.rate > acoustic.RATE], acoustic.RATE)
for mel, clips in ((narrow, trials.speech()[::2]), (MEL, wide)):
    sounds = [pr.MelVocoder(mel)(mel(clip.waveform), len(clip.waveform))[None] for clip in clips]
    for name, tuning in trials.varied(HIGH_BAND) if clips else ():
        filled = (HighBand(mel_settings(mel), tuning)(sound, 0)[0] for sound in sounds)
        print(
            f"above {mel.f_max} Hz, {name}: Zimtohrli {mean(map(common.zimtohrli_of, clips, filled)):.2f}", flush=True
        )

speech = common.at_rate(trials.speech()[::2], acoustic.RATE)
vocoder = pr.MelVocoder(MEL)
for kind, spoil, names in (("true", lambda values, _: values, ["bend", "shut"]), ("shrunk", common.shrunk, [])):
    mels = [spoil(MEL(clip.waveform), 1) for clip in speech]
    sounds = [vocoder(values, len(clip.waveform))[None] for values, clip in zip(mels, speech, strict=True)]
    amplitudes = [vocoder.amplitude(values.T[None], None) for values in mels]
    for name, tuning in trials.varied(NOISE, names):
        rough = NoiseRestoration(vocoder.solver.grid, vocoder.solver.bands, tuning)
        results = [rough(y, 0, rough.counts(a, a.amax()))[0] for y, a in zip(sounds, amplitudes, strict=True)]
        textures = [
            [acoustic.texture(acoustic.log_mel(x)) for x in (y, c.waveform)]
            for y, c in zip(results, speech, strict=True)
        ]
        level = mean(
            float((MEL(y)[40:].sum() / values[40:].sum()).log10()) for y, values in zip(results, mels, strict=True)
        )
        print(
            f"{kind}, {name}: texture {median(own / true for own, true in textures):.2f}, upper level "
            f"{20 * level:.1f} dB, PESQ {mean(map(common.pesq_of, speech, results)):.2f}",
            flush=True,
        )
