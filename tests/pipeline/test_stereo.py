import pytest
import torch
import torchaudio.transforms as T
from support import side_over_mid, speech, stereo_excerpt

import torch_stftpr as pr

MEL = T.MelSpectrogram(16000, 1024, hop_length=256, n_mels=80)
KINDS = {
    "spectrogram": (MEL.spectrogram, lambda: pr.SpectrogramInversion(1024, hop_length=256, stereo=True)),
    "mel": (MEL, lambda: pr.MelSpectrogramInversion(MEL, stereo=True)),
    "vocoder": (MEL, lambda: pr.MelVocoder(MEL, stereo=True)),
}
every_kind = pytest.mark.parametrize(("measure", "build"), KINDS.values(), ids=KINDS)


def panned():
    first, second = (x[16000:48001] for x in speech())
    return torch.stack([first + 0.4 * second, 0.7 * first + 0.6 * second])


@every_kind
def test_side_against_mid_comes_back(measure, build):
    x = torch.stack([stereo_excerpt("guitar", 32001), panned()])
    for true, found in zip(x, build()(measure(x), 32001), strict=True):
        assert abs(side_over_mid(found) - side_over_mid(true)) <= 3


@every_kind
def test_a_padded_batch_and_a_missing_axis(measure, build):
    x, invert = panned()[:, :6000].double(), build()
    long, short = (measure(part.float()).double() for part in (x, x[:, :4000]))
    batch = torch.stack([long, torch.nn.functional.pad(short, (0, 8), value=torch.nan)])
    found = invert(batch, 6000, lengths=torch.tensor([6000, 4000]))
    torch.testing.assert_close(found[1, :, :4000], invert(short, 4000), atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="axis of channels"):
        invert(long[0])
