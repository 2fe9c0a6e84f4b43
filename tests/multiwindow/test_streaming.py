import random
from functools import partial

import pytest
import torch
import torchaudio
from support import hard_signals, noise, polarized, random_chunks, recordings, sc, snr

import torch_stftpr as pr
from torch_stftpr.pipeline.driver import invert_blocks


def through(x, spec, chunks):
    measure, invert = pr.StreamingSTFTMagnitude(spec), pr.StreamingInversion(spec)
    parts = [invert(measure(chunk)) for chunk in chunks]
    return torch.cat([*parts, invert(measure.flush()), invert.flush(x.shape[-1])], -1)


@pytest.mark.parametrize("seed", range(30))
def test_any_chunks_give_the_same_frames_and_the_signal(seed):
    draw = random.Random(seed)
    pad_mode, n_fft = draw.choice(["reflect", "constant", "replicate", "full", "none"]), draw.randint(8, 40)
    windows = pr.PolarizedWindows(n_fft, draw.randint(1, n_fft // 2), window_fn=torch.hamming_window)
    spec = pr.STFTMagnitude(windows, pad_mode=pad_mode, power=draw.choice([1, 2]))
    x, stream = noise(2, draw.choice([3, 20, 300, 301]), seed=seed), pr.StreamingSTFTMagnitude(spec)
    for largest in (3, 50):  # The second pass shows that flush starts a new stream.
        torch.testing.assert_close(
            torch.cat([*map(stream, random_chunks(x, largest, seed)), stream.flush()], -1), spec(x)
        )
        y = through(x, spec, random_chunks(x, largest, seed))
        assert snr(pr.InverseSTFTMagnitude(spec)(spec(x), x.shape[-1]), y[:, : x.shape[-1]]) >= 95


@pytest.mark.parametrize("size", [(512, 128), (400, 200)])
@pytest.mark.parametrize("chunk", [128, 300, 5000])
def test_hard_signals(size, chunk):
    x = torch.stack(list(hard_signals().values()))
    results = dict(zip(hard_signals(), map(sc, x, through(x, polarized(*size), x.split(chunk, -1))), strict=True))
    assert max(results.values()) <= -95, results


@pytest.mark.parametrize("largest", [200, 20000])
@pytest.mark.slow
def test_recordings(largest):
    for x, _ in recordings().values():
        assert sc(x[:70000], through(x[:70000], polarized(), random_chunks(x[:70000], largest, 0))) <= -110


def test_delay_and_memory_are_bounded():
    spec = polarized(32, 8)
    measure, invert, returned, sizes = pr.StreamingSTFTMagnitude(spec), pr.StreamingInversion(spec), 0, []
    for given, sample in enumerate(noise(800).split(1), 1):
        returned += len(invert(measure(sample)))
        assert given - returned <= 32 + 8
        sizes.append(measure._samples.untyped_storage().nbytes())
    assert max(sizes[400:]) == max(sizes[:400])


@pytest.mark.parametrize(
    ("windows", "n_iter", "bar"),
    [
        (pr.PolarizedWindows(64), 1, -110),
        (pr.HermiteWindows([0, 5, 10, 15, 20], 64), 0, -95),
        (pr.FractionalGaussWindows(10, 4, 32), 0, -95),
        (pr.FractionalGaussWindows(4, 2, 64, 4), 4, -20),
    ],
)
def test_pieces_join_without_a_seam(windows, n_iter, bar):
    x, spec = noise(2, 40003), pr.STFTMagnitude(windows)
    blocks = pr.InverseSTFTMagnitude(spec, n_iter=n_iter).invert_blocks(spec(x).split(700, -1), 40003)
    assert sc(x, torch.cat(list(blocks), -1)) <= bar


@pytest.mark.parametrize("is_mel", [False, True])
def test_pieces_of_one_window_join_without_a_seam(is_mel):
    x, sizes = recordings()["guitar"][0][None, 5000:125000], {"n_fft": 128, "hop_length": 32, "power": 1}
    measure = (
        torchaudio.transforms.MelSpectrogram(8000, n_mels=40, **sizes)
        if is_mel
        else torchaudio.transforms.Spectrogram(**sizes)
    )
    invert = pr.MelSpectrogramInversion(measure) if is_mel else pr.SpectrogramInversion(**sizes)
    joined = torch.cat(list(invert_blocks(invert, measure(x).split(550, -1), 120000)), -1)
    # The first piece ends at frame 1100, and the second takes over at frame 972.
    across = slice(950 * 32, 1000 * 32)
    assert snr(invert(measure(x)[..., :1100])[:, across], joined[:, across]) >= 40
    whole, pieces = (pr.spectral_convergence(measure(x), measure(y)) for y in (invert(measure(x), 120000), joined))
    assert pieces <= 1.3 * whole


@pytest.mark.parametrize("windows", [pr.PolarizedWindows(64), pr.HermiteWindows([0, 5, 10, 15, 20], 64), None])
def test_what_fits_one_block_is_exactly_what_the_module_gives(windows):
    measure = pr.STFTMagnitude(windows) if windows else torchaudio.transforms.Spectrogram(64)
    invert = pr.InverseSTFTMagnitude(measure) if windows else pr.SpectrogramInversion(64)
    values = measure(noise(2, 1019))
    in_blocks = invert.invert_blocks if windows else partial(invert_blocks, invert)
    assert torch.equal(torch.cat(list(in_blocks([values], 1019)), -1), invert(values, 1019))
