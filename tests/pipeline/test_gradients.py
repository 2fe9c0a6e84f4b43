"""``hold_phase``. That a model learns by it is tested in ``real/``."""

import warnings

import pytest
import torch
import torchaudio.transforms as T
from operations import kept_bytes
from support import noise, voice

import torch_stftpr as pr

MEL = T.MelSpectrogram(16000, 1024, hop_length=256, n_mels=80)
KINDS = {
    "spectrogram": (MEL.spectrogram, lambda **k: pr.SpectrogramInversion(1024, hop_length=256, **k)),
    "mel": (MEL, lambda **k: pr.MelSpectrogramInversion(MEL, **k)),
}
both = pytest.mark.parametrize(("measure", "build"), KINDS.values(), ids=KINDS)


@both
def test_holding_changes_no_value_and_keeps_little(measure, build):
    values = measure(voice(8000))
    assert torch.equal(build(hold_phase=True)(values.clone().requires_grad_()), build()(values))
    assert 0 < kept_bytes(build(hold_phase=True), values) <= 4 * MEL.spectrogram(voice(8000)).nbytes


@both
def test_the_held_gradient_is_right_for_a_change_of_level(measure, build):
    values, probe = measure(voice(8000)).requires_grad_(), voice(8000) + 0.1 * noise(8000)
    score = (build(hold_phase=True)(values, 8000) * probe).square().sum()
    slope = (torch.autograd.grad(score, values)[0] * values).sum()
    torch.testing.assert_close(slope, score, rtol=0.01, atol=0)


@both
@pytest.mark.parametrize(
    ("options", "warns"),
    [({}, True), ({"n_iter": 4}, False), ({"hold_phase": False}, False), ({"hold_phase": True}, False)],
)
def test_only_a_backward_pass_through_many_steps_warns(measure, build, options, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sound = build(**options)(measure(voice(3000)).requires_grad_())
        assert not caught
        sound.sum().backward()
    assert ["hold_phase=True" in str(warning.message) for warning in caught] == [True] * warns
