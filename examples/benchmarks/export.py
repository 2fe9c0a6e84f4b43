"""Exported files in onnxruntime, beside the eager modules, on as many threads."""

import tempfile
import time
from pathlib import Path

import onnxruntime
import torch
import torchaudio.transforms as T
from common import MEL_CASES, at_rate, excerpt, sc, setup, summary, times
from torch import Tensor, nn

import torch_stftpr as pr

RATE = 22050
MEL = T.MelSpectrogram(**MEL_CASES["the same, up to 8 kHz"])
POLARIZED = pr.STFTMagnitude(pr.PolarizedWindows(1024, 256))
CASES = {
    "MelVocoder": (MEL, pr.MelVocoder(MEL)),
    "with both options": (MEL, pr.MelVocoder(MEL, full_band=True, predicted=True)),
    "MelSpectrogramInversion": (MEL, pr.MelSpectrogramInversion(MEL)),
    "the pyramid": (MEL.spectrogram, pr.SpectrogramInversion(1024, hop_length=256, power=1, synchronisation="pyramid")),
    "polarized": (POLARIZED, pr.InverseSTFTMagnitude(POLARIZED)),
}


def report(measure: nn.Module, invert: nn.Module, path: Path) -> str:
    values = measure(excerpt(clips, 10 * RATE)[None]).contiguous()
    start = time.perf_counter()
    pr.export_onnx(invert, (values[..., :40],), path)
    export_seconds = time.perf_counter() - start
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.add_session_config_entry("session.force_spinning_stop", "1")  # Or its idle threads would slow torch's.
    session = onnxruntime.InferenceSession(path, options)

    def run(values: Tensor) -> Tensor:
        return torch.from_numpy(session.run(None, {session.get_inputs()[0].name: values.numpy()})[0])

    seconds = times({"eager": lambda: invert(values), "onnx": lambda: run(values)})
    signals = [clip.waveform[None, : len(clip.waveform) // 256 * 256] for clip in clips]
    found, eager = ([sc(x, way(measure(x)), 1024, 256) for x in signals] for way in (run, invert))
    changes = [a - b for a, b in zip(found, eager, strict=True)]
    return (
        f"{path.stat().st_size / 1e6:.1f} MB, exported in {export_seconds:.0f} s; "
        f"{seconds['onnx'] / seconds['eager']:.2f} x the time; SC {summary(clips, found, max)}; "
        f"less eager's {summary(clips, changes, max, digits=2)}"
    )


clips, _ = setup(__doc__)
clips = at_rate([clip._replace(waveform=clip.waveform.cpu()) for clip in clips], RATE)
with tempfile.TemporaryDirectory() as folder:
    for name, (measure, invert) in CASES.items():
        print(f"{name}: {report(measure, invert, Path(folder, 'model.onnx'))}", flush=True)
