"""Pictures of spectrograms, through ``read_picture``, the two recipes and the command."""

import math
import re
import struct
import zlib
from pathlib import Path

import librosa
import matplotlib
import numpy as np
import pytest
import torch
import torchaudio
from matplotlib.figure import Figure
from matplotlib.image import imsave
from PIL import Image
from running import stftpr, tree
from support import speech, stereo_excerpt, voice

import torch_stftpr as pr
from torch_stftpr.files import LIMITS, FileError, read_audio, read_picture, riffusion_settings

pytestmark = pytest.mark.filterwarnings("ignore:At least one mel filterbank")
MEL = torchaudio.transforms.MelSpectrogram(16000, 512, hop_length=128, n_mels=64)
SETTINGS = ["--sample-rate=16000", "--n-fft=512", "--hop-length=128", "--power=2", "--n-mels=64", "--mel-scale=htk"]
RANGE = ["--db-range", "-50", "40"]
X = voice(8001)
LEVELS = ((10 * MEL(X).log10() + 50) / 90).clamp(0, 1)
GREY = (255 * LEVELS.flip(0)).round().byte().numpy()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def level(y, x):
    return 20 * math.log10(y.square().mean().sqrt() / x.square().mean().sqrt())


def as_riffusion(path, x, rate=44100, step=10, window=100, padded=400, bands=512, top=10000, power=0.25):
    """Riffusion is no package, so this follows its description. Returns its transform."""
    sizes = (int(ms / 1000 * rate) for ms in (padded, window, step))
    mel = torchaudio.transforms.MelSpectrogram(rate, *sizes, f_max=top, n_mels=bands, power=1)
    values = mel(32768 * x)
    pixels = (255 - 255 * (values / values.max()) ** power).byte().flip(1)
    image = Image.fromarray(
        (pixels.expand(3, -1, -1) if len(x) == 1 else torch.cat([0 * pixels[:1], pixels])).movedim(0, -1).numpy()
    )
    tags = (11000, 11005, 11010, 11020, 11030, 11040, 11050, 11060, 11070, 11080)
    exif = image.getexif()
    exif.update(
        zip(tags, (rate, len(x) == 2, step, window, padded, bands, 0, top, power, float(values.max())), strict=True)
    )
    image.save(path, exif=exif, quality=95)
    return mel


@pytest.mark.parametrize(
    ("name", "image", "tolerance"),
    [
        *((f"{mode}.png", Image.fromarray(GREY).convert(mode), 0.002) for mode in ("L", "LA", "RGB", "RGBA", "P")),
        ("deep.png", Image.fromarray((65535 * LEVELS.flip(0)).round().numpy().astype(np.uint16)), 1e-5),
        ("lossy.jpg", Image.fromarray(GREY).convert("RGB"), 0.01),
    ],
)
def test_every_kind_of_grey_picture(name, image, tolerance):
    image.save(name, quality=95)
    assert (read_picture(name) - LEVELS).abs().mean() <= tolerance


@pytest.mark.parametrize("colormap", ["viridis", "magma", "jet", "gray_r"])
@pytest.mark.parametrize(("name", "tolerance"), [("a.png", 0.003), ("a.jpg", 0.04)])
def test_a_colour_map_is_undone(colormap, name, tolerance):
    imsave(name, LEVELS, 0, 1, colormap, origin="lower")
    assert (read_picture(name, colormap) - LEVELS).abs().mean() <= tolerance


def test_the_command_takes_a_plain_picture_of_speech():
    x = speech()[0][:40001]
    imsave("mel.png", 10 * MEL(x).log10(), -50, 40, "magma", origin="lower")
    imsave("linear.png", 10 * MEL.spectrogram(x).log10(), -50, 40, "gray", origin="lower")
    assert stftpr("invert", "mel.png", "-o", ".", *SETTINGS, *RANGE, "--colormap", "magma") == 0
    assert stftpr("invert", "linear.png", "-o", ".", *SETTINGS[:-2], *RANGE) == 0
    for name, measure in (("mel", MEL), ("linear", MEL.spectrogram)):
        y = read_audio(f"{name}.wav")[0][0]
        assert abs(level(y, x)) <= 0.5 and pr.spectral_convergence(measure(x).sqrt(), measure(y).sqrt()) <= 0.1


def test_riffusions_defaults_give_the_level_of_the_recording():
    x = stereo_excerpt("guitar", 30001).mean(0, keepdim=True)
    mel = as_riffusion("x.png", x)
    y = pr.recipes.riffusion(max_value=riffusion_settings("x.png")["max_value"])(read_picture("x.png"), 30001)
    assert abs(level(y, x)) <= 0.3 and pr.spectral_convergence(mel(x[0]), mel(y)) <= 0.1


def test_each_picture_of_riffusion_brings_its_own_sizes_peak_and_channels(tmp_path):
    stereo = stereo_excerpt("guitar", 20001) * torch.tensor([[1], [0.3]])
    sounds = {"stereo.png": stereo, "lossy.jpg": stereo, "soft.png": 0.01 * speech()[0][None, 8000:28001]}
    (tmp_path / "in").mkdir()
    for name, x in sounds.items():
        small = {"rate": 16000, "step": 8, "window": 32, "padded": 64, "bands": 96, "top": 8000}
        as_riffusion(f"in/{name}", x, **small | ({"rate": 22050, "power": 0.3} if name == "soft.png" else {}))
    assert stftpr("invert", "in", "-o", "out", "--recipe", "riffusion") == 0
    for name, x in sounds.items():
        y, rate = read_audio(Path("out", name).with_suffix(".wav"))
        assert rate == (22050 if name == "soft.png" else 16000)
        assert max(abs(level(*pair)) for pair in zip(y, x, strict=True)) <= 1, name
    assert stftpr("invert", "in/soft.png", "-o", "typed.wav", "--recipe", "riffusion", "--max-value", 1e7) == 0
    gain = 20 * math.log10(1e7 / riffusion_settings("in/soft.png")["max_value"])
    assert abs(level(read_audio("typed.wav")[0], sounds["soft.png"]) - gain) <= 1


def test_a_stereo_picture_that_has_lost_its_exif():
    as_riffusion("a.png", stereo_excerpt("guitar", 9000), padded=100, bands=64)
    Image.fromarray(np.array(Image.open("a.png"))).save("bare.png")
    assert riffusion_settings("bare.png") == {} and torch.equal(read_picture("bare.png"), read_picture("a.png"))


def test_audio_diffusion():
    def measure(x):
        return librosa.feature.melspectrogram(y=x.numpy(), sr=22050, n_fft=2048, hop_length=512, n_mels=256)

    x = stereo_excerpt("guitar", 30001)[0]
    Image.fromarray(((librosa.power_to_db(measure(x), ref=np.max) + 80) * 255 / 80).round().astype(np.uint8)).save(
        "a.png"
    )
    assert stftpr("invert", "a.png", "-o", "a.wav", "--recipe", "audio_diffusion") == 0
    (y,), rate = read_audio("a.wav")
    wanted, found = (torch.from_numpy(mel).sqrt() for mel in (measure(x) / measure(x).max(), measure(y)))
    assert rate == 22050 and pr.spectral_convergence(wanted, found) <= 0.1
    levels = read_picture("a.png").requires_grad_()
    sound = pr.recipes.audio_diffusion(hold_phase=True)(levels)
    assert torch.equal(sound, y) and torch.autograd.grad(sound.square().sum(), levels)[0].isfinite().all()


@pytest.mark.parametrize("colormap", ["viridis", "gray", "gray_r"])
@pytest.mark.parametrize("options", [{}, {"bbox_inches": "tight"}, {"transparent": True}, {"format": "jpg"}])
def test_axes_and_margins_are_named(colormap, options):
    figure = Figure()
    figure.colorbar(figure.subplots().imshow(LEVELS, colormap, aspect="auto", origin="lower"))
    figure.savefig("plot.png", **options)
    for given in (None, colormap):
        with pytest.raises(FileError, match="axes or margins"):
            read_picture("plot.png", given)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("viridis.png", RANGE, "is coloured.*--colormap"),
        ("winter.png", RANGE, "is coloured"),
        ("viridis.png", [*RANGE, "--colormap", "hot"], "those of the colour map hot"),
        ("gray.png", [*RANGE, "--colormap", "vridis"], "colormap must be a known choice"),
        ("gray.png", [], "is a picture.*--db-range"),
        ("gray.png", ["--db-range", "0", "-80"], "must rise"),
        ("gray.png", [*RANGE, "--scale", "log"], "a scale of their own"),
        ("gray.png", [*RANGE, "--n-mels", "63"], "a picture of 63 rows, but it has 64"),
        ("cut.png", RANGE, "a whole PNG or JPEG"),
        ("missing.png", RANGE, "No such file"),
    ],
)
def test_the_message_names_the_cause(tmp_path, capsys, name, options, message):
    for colormap in ("viridis", "winter", "gray"):
        imsave(f"{colormap}.png", LEVELS, cmap=matplotlib.colormaps[colormap])
    Path("cut.png").write_bytes(Path("gray.png").read_bytes()[:900])
    assert stftpr("invert", name, "-o", "out", *SETTINGS, *options) == 1
    assert re.search(message, capsys.readouterr().err) and not tree(tmp_path / "out")


def test_a_huge_picture_is_refused_by_its_header():
    Image.fromarray(GREY).save("a.png")
    data = Path("a.png").read_bytes()
    header = b"IHDR" + struct.pack(">II", 2**16, 2**16) + data[24:29]
    Path("a.png").write_bytes(data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:])
    with pytest.raises(FileError, match=f"{LIMITS['pixels']} pixels, but has 65536 × 65536"):
        read_picture("a.png")


def test_the_plots_in_a_folder_of_arrays_are_passed_over(tmp_path):
    np.save("a.npy", MEL(X))
    imsave("plot.png", LEVELS)
    assert stftpr("invert", ".", "-o", "out", *SETTINGS) == 0 and tree(tmp_path / "out") == ["a.wav"]
