"""What must hold for every inversion at its default settings, over many lengths and hops."""

import warnings
from statistics import median

import pytest
import torch
import torchaudio
from support import noise, noisy, polarized, recordings, snr, speech
from torchaudio.transforms import AmplitudeToDB, GriffinLim, InverseMelScale, MelSpectrogram, Spectrogram

import torch_stftpr as pr

F64 = torch.float64
pytestmark = pytest.mark.filterwarnings("ignore:At least one mel filterbank")


def one_window(synchronisation):
    def build(n_fft, hop, center=True):
        invert = pr.SpectrogramInversion(n_fft, hop_length=hop, center=center, synchronisation=synchronisation)
        return Spectrogram(n_fft, hop_length=hop, center=center), invert

    return build


def mel(n_fft, hop, center=True):
    measure = MelSpectrogram(10 * n_fft, n_fft, hop_length=hop, n_mels=n_fft // 5, center=center)
    return measure, pr.MelSpectrogramInversion(measure)


def several(windows=pr.PolarizedWindows, **options):
    def build(n_fft, hop, center=True):
        spec = pr.STFTMagnitude(windows(n_fft, hop), center=center)
        return spec, pr.InverseSTFTMagnitude(spec, **options)

    return build


def gauss(n_fft, hop):
    return pr.FractionalGaussWindows(4, 2, n_fft, n_fft // 16)


ONE_WINDOW = {"adaptive": one_window("adaptive"), "pyramid": one_window("pyramid"), "mel": mel}
POLARIZED = {
    "polarized": several(),
    "refined": several(n_iter=8),
    "robust": several(robust=True),
    "robust refined": several(robust=True, n_iter=8),
}
KINDS = ONE_WINDOW | POLARIZED | {"lattice": several(gauss), "lattice robust": several(gauss, robust=True)}
every_kind = pytest.mark.parametrize("kind", KINDS)


def padded_and_alone(measure, invert, x, lengths):
    alone = [noisy(measure(x[:length]), 0.02) for length in lengths]
    padded = torch.nn.utils.rnn.pad_sequence([m.movedim(-1, 0) for m in alone], True, torch.nan).movedim(1, -1)
    return invert(padded, max(lengths), lengths=torch.tensor(lengths)), list(map(invert, alone, lengths))


@every_kind
@pytest.mark.parametrize("hop", [16, 25, 32])
def test_a_padded_batch_equals_its_items_alone(kind, hop):
    measure, invert = KINDS[kind](64, hop)
    lengths = [900, 899, 33, 70, *range(400, 400 + 2 * hop, 7)]
    batch, alone = padded_and_alone(measure.double(), invert, speech()[0][16000:].double(), lengths)
    for row, item in zip(batch, alone, strict=True):
        torch.testing.assert_close(row[: len(item)], item, atol=1e-4 * float(item.abs().max()), rtol=0)
        assert not row[len(item) :].any()


@pytest.mark.parametrize("kind", ONE_WINDOW)
@pytest.mark.parametrize("hop", [200, 160, 100])
def test_a_padded_batch_in_single_precision(kind, hop):
    lengths = [4000, 3190, *range(2000, 2000 + 2 * hop, 37)]
    batch, alone = padded_and_alone(*KINDS[kind](400, hop), speech()[0][16000:], lengths)
    # The iteration amplifies rounding, which in a few items leads to another sound with the same spectrogram.
    agreement = [snr(item, row[: len(item)]) for row, item in zip(batch, alone, strict=True)]
    assert median(agreement) >= 50 and min(agreement) >= 10


@pytest.mark.parametrize("kind", [pr.SummedInversion, pr.PartitionedInversion, pr.LeastSquaresInversion])
def test_a_padded_batch_at_hop_one(kind):
    gaussian = kind is pr.SummedInversion
    spec = pr.STFTMagnitude(
        pr.FractionalGaussWindows(6, 4, 32, dt=0.25) if gaussian else pr.HermiteWindows(range(0, 21, 5), 64)
    )
    batch, alone = padded_and_alone(spec, kind(spec), speech()[0][16000:], [3000, 1001, 1500, 2222])
    assert min(snr(item, row[: len(item)]) for row, item in zip(batch, alone, strict=True)) >= 55


@every_kind
@pytest.mark.parametrize(("hop", "center"), [(200, True), (100, False), (370, True)])
@pytest.mark.filterwarnings("ignore:no frame saw")
def test_no_click_where_only_a_windows_edge_saw(kind, hop, center):
    x, (measure, invert) = recordings()["guitar"][0][20000:], KINDS[kind](400, hop, center)
    for length in (4000, 4180, 4199):
        assert invert(noisy(measure(x[:length]), 0.01), length).abs().max() <= 3 * x[:length].abs().max(), length


@pytest.mark.parametrize("kind", [*ONE_WINDOW, *POLARIZED])
def test_no_click_at_a_length_beyond_the_measured_one(kind):
    x, (measure, invert) = recordings()["guitar"][0][20000:24000], KINDS[kind](400, 100)
    assert invert(noisy(measure(x), 0.01), 4200).abs().max() <= 3 * x.abs().max()


@pytest.mark.parametrize("kind", POLARIZED)
@pytest.mark.parametrize(("hop", "center", "length"), [(200, True, 4199), (100, False, 4000)])
def test_exact_magnitudes_stay_exact_under_a_windows_edge(kind, hop, center, length):
    x, (spec, invert) = noise(length, dtype=F64), KINDS[kind](400, hop, center)
    torch.testing.assert_close(pr.align_phase(x, invert(spec(x), length))[1:], x[1:], atol=1e-5, rtol=0)


@pytest.mark.parametrize(("hop", "center", "length"), [(200, True, 4199), (100, False, 4000)])
@pytest.mark.parametrize("chunk", [1, 7])
def test_a_stream_fades_noise_and_keeps_what_is_exact(hop, center, length, chunk):
    x, spec = recordings()["guitar"][0][20000:][:length].double(), polarized(400, hop, center=center)
    stream = pr.StreamingInversion(spec)
    exact, rough = (
        torch.cat([*map(stream, m.split(chunk, -1)), stream.flush(length)]) for m in (spec(x), noisy(spec(x), 0.01))
    )
    assert snr(x[1:], exact[1:]) >= 100 and rough.abs().max() <= 3 * x.abs().max()


@every_kind
def test_logarithms_are_noticed_and_noise_is_not(kind):
    measure, invert = KINDS[kind](128, 32)
    magnitude = measure(speech()[0][16000:18000])
    for logarithm in (AmplitudeToDB(), torch.log, lambda m: m.log10().clamp_min(m.log10().max() - 8) / 4 + 1):
        with pytest.warns(match="log or dB"):
            invert(logarithm(magnitude))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        invert(magnitude + 0.1 * magnitude.square().mean().sqrt() * noise(*magnitude.shape))


@pytest.mark.parametrize("kind", [*ONE_WINDOW, *POLARIZED])
def test_a_tail_that_no_frame_saw_is_noticed(kind):
    measure, invert = KINDS[kind](128, 80)
    magnitude = measure(noise(2, 879))
    for options in ({"length": 879}, {"lengths": torch.tensor([500, 865])}):
        with pytest.warns(match="come back as zero"):
            invert(magnitude, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        invert(magnitude, 864), invert(magnitude), invert(magnitude, lengths=torch.tensor([500, 864]))


def test_checkpoints_of_torchaudios_transforms_load_after_the_swap():
    spec, measure = polarized(), MelSpectrogram()
    for old, new in [
        ([GriffinLim().half()], [pr.SpectrogramInversion()]),
        ([GriffinLim(512, win_length=301)], [pr.SpectrogramInversion(512, win_length=301)]),
        ([Spectrogram(), GriffinLim()], [spec, pr.InverseSTFTMagnitude(spec)]),
        ([torch.nn.Sequential(InverseMelScale(201), GriffinLim())], [pr.MelSpectrogramInversion(measure)]),
    ]:
        state = torch.nn.Sequential(*old).state_dict()
        assert torch.nn.Sequential(*new).load_state_dict(state) == ([], []) and len(state) >= len(old)
    with pytest.raises(RuntimeError, match="window_fn"):
        pr.SpectrogramInversion().load_state_dict(GriffinLim(window_fn=torch.hamming_window).state_dict())


@pytest.mark.parametrize(
    ("build", "settings"),
    [
        (pr.SpectrogramInversion, {"n_fft": 512, "hop_length": 100, "win_length": 300, "center": False}),
        (lambda: mel(400, 100)[1], {"hop_length": 50, "power": 1.0, "n_mels": 40, "pad_mode": "constant"}),
        (lambda: pr.PolarizedWindows(64), {"n_fft": 32, "hop_length": 8, "win_length": 50}),
        (lambda: pr.STFTMagnitude(gauss(64, 4)).windows, {"hop_length": 8, "dilation": 3, "dt": 0.1}),
        (lambda: pr.HermiteWindows([0], 64), {"degrees": (1,), "offset": 0.0}),
        (polarized, {"onesided": False, "pad_mode": "constant", "windows": pr.PolarizedWindows(64)}),
        (lambda: pr.InverseSTFTMagnitude(polarized()), {"method": "lattice", "weights": (1, 1, 1, 1, 2)}),
    ],
)
def test_a_setting_that_would_be_ignored_is_refused(build, settings):
    module = build()
    shown = repr(module)
    for name, value in settings.items():
        setattr(module, name, getattr(module, name))
        with pytest.raises(AttributeError, match="Build a new"):
            setattr(module, name, value)
    assert repr(module) == shown


@pytest.mark.parametrize(
    ("build", "settings"),
    [
        (pr.SpectrogramInversion, {"synchronisation": "adaptiv", "scale": "dB", "momentum": 1, "power": 0}),
        (lambda: mel(400, 100)[1], {"n_iter": -1, "scale": None, "hold_phase": "yes"}),
        (polarized, {"power": -1}),
        (lambda: pr.InverseSTFTMagnitude(polarized()), {"n_iter": 1.5}),
        (pr.WaveformLoss, {"reduction": "avg"}),
        (lambda: pr.Stretch(16000, 1), {"rate": 10}),
    ],
)
def test_a_mistyped_setting_is_refused_after_building(build, settings):
    module = build()
    for name, value in settings.items():
        with pytest.raises(ValueError, match=name):
            setattr(module, name, value)
    assert repr(module) == repr(build())


@pytest.mark.parametrize("window", ["hann", torch.hann_window(512).numpy()])
@pytest.mark.parametrize("kind", [pr.SpectrogramInversion, pr.PolarizedWindows])
def test_a_window_as_scipy_takes_it_is_explained(kind, window):
    with pytest.raises(TypeError, match="window_fn must be a function"):
        kind(512, window_fn=window)


def test_normalised_decibels_are_noticed_and_true_ones_are_not():
    measure = mel(400, 100)[0]
    invert = pr.MelSpectrogramInversion(measure, scale="db", n_iter=0)
    with pytest.warns(match="decibels"):
        invert((AmplitudeToDB()(measure(speech()[0][16000:20000])) + 60) / 100)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        invert(AmplitudeToDB()(measure(noise(1000)))), invert(AmplitudeToDB()(measure(torch.zeros(1000))))


def test_the_other_settings_are_honoured():
    spec, hermite, x = polarized(64), pr.STFTMagnitude(pr.HermiteWindows(range(0, 21, 5), 64)), noise(600)
    one = {"n_iter": 3, "power": 1.0, "momentum": 0.5, "length": 590, "synchronisation": "pyramid", "scale": "log"}
    for build, settings, magnitude in [
        (lambda **k: pr.SpectrogramInversion(64, **k), one, Spectrogram(64)(x / 10)),
        (lambda **k: pr.InverseSTFTMagnitude(spec, **k), {"n_iter": 2, "robust": True}, noisy(spec(x), 0.1)),
        (lambda **k: pr.PartitionedInversion(hermite, **k), {"eps": 0.01}, noisy(hermite(x), 0.01)),
        (lambda **k: pr.LeastSquaresInversion(hermite, **k), {"completion_rounds": 2}, noisy(hermite(x), 0.01)),
    ]:
        for name, value in settings.items():
            changed = build()
            before = changed(magnitude)
            setattr(changed, name, value)
            assert torch.equal(changed(magnitude), build(**{name: value})(magnitude)), name
            assert not torch.equal(changed(magnitude), before), name
    windows = pr.HermiteWindows([0, 1], 64)
    windows.hop_length = 4
    assert pr.STFTMagnitude(windows)(x).shape[-1] == 151


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: pr.SpectrogramInversion(1024)(torch.rand(80, 250)), "MelSpectrogramInversion"),
        (lambda: pr.SpectrogramInversion(MelSpectrogram()), "MelSpectrogramInversion"),
        (
            lambda: pr.SpectrogramInversion()(torch.stft(noise(999), 400, window=torch.ones(400), return_complex=True)),
            "torch.istft",
        ),
        (lambda: mel(400, 100)[1](torch.rand(201, 9)), " SpectrogramInversion"),
        (lambda: pr.MelSpectrogramInversion(Spectrogram()), " SpectrogramInversion"),
        (lambda: pr.MelSpectrogramInversion(torch.rand(201, 80)), "from_filterbank"),
        (lambda: pr.InverseSTFTMagnitude(polarized())(torch.rand(257, 9)), " SpectrogramInversion"),
        (lambda: pr.InverseSTFTMagnitude(polarized())(torch.rand(2, 80, 9)), "MelSpectrogramInversion"),
        (lambda: pr.InverseSTFTMagnitude(torchaudio.transforms.Spectrogram()), " SpectrogramInversion"),
        (lambda: pr.StreamingInversion(pr.SpectrogramInversion()), "STFTMagnitude"),
        (lambda: pr.StreamingSTFTMagnitude(pr.PolarizedWindows(64)), "STFTMagnitude"),
    ],
)
def test_an_input_of_another_module_is_sent_there(call, name):
    with pytest.raises((TypeError, ValueError), match=name):
        call()


@pytest.mark.parametrize(
    "trace",
    [
        lambda invert, m: torch.export.export(invert, (m,)),
        lambda invert, m: torch.compile(invert, fullgraph=True, backend="eager")(m),
        lambda invert, m: torch.vmap(invert)(m),
        torch.jit.trace,
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_tracing_the_adaptive_merge_names_the_pyramid(trace):
    torch.compiler.reset()
    with pytest.raises(RuntimeError, match="synchronisation=.{1,2}pyramid"):
        trace(pr.SpectrogramInversion(16, 1, hop_length=4), noise(2, 9, 6).abs())


@pytest.mark.slow
def test_the_adaptive_merge_still_compiles_with_breaks():
    torch.compiler.reset()
    invert, m = pr.SpectrogramInversion(16, 1, hop_length=4), noise(2, 9, 6).abs()
    torch.testing.assert_close(torch.compile(invert, backend="eager")(m), invert(m), atol=1e-4, rtol=0)
