"""What training costs, and the settings that people train with, for every family."""

import copy

import pytest
import torch
import torchaudio.transforms as T
from families import FAMILIES
from operations import TF32, RealEnds, Recorded, WithoutDouble, kept_bytes
from support import noise, noisy, polarized, snr
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_stftpr as pr
from torch_stftpr.core import runtime
from torch_stftpr.signals import synthetic_voice

every_family = pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
traced = pytest.mark.parametrize("name", [name for name, family in FAMILIES.items() if family.traces])
# From the documentation of torch.use_deterministic_algorithms: what raises on CUDA.
NOT_DETERMINISTIC = {
    *(f"reflection_pad{n}d_backward" for n in (1, 2, 3)),
    *(f"upsample_{kind}_backward" for kind in ("linear1d", "bilinear2d", "bicubic2d", "trilinear3d")),
    *("avg_pool3d_backward", "_adaptive_avg_pool2d_backward", "adaptive_max_pool2d_backward", "max_unpool2d"),
    *("put_", "histc", "bincount", "kthvalue", "median", "grid_sampler_2d_backward"),
}


@pytest.mark.parametrize(("options", "most"), [({}, 300), ({"n_iter": 8}, 1100), (None, 900)])
def test_the_number_of_operations(options, most):
    magnitude = torch.empty(5, 257, 1251, device="meta")
    invert = pr.SpectrogramInversion(512, hop_length=128, synchronisation="pyramid")
    invert, magnitude = (
        (invert, magnitude[0]) if options is None else (pr.InverseSTFTMagnitude(polarized(), **options), magnitude)
    )
    invert.to("meta")
    with Recorded() as recorded:
        invert(magnitude)
    assert recorded.counts.total() <= most


@pytest.mark.parametrize(("n_iter", "robust", "most"), [(8, False, 15), (8, True, 30), (32, True, 30)])
def test_the_memory_that_is_kept_for_a_backward_pass(n_iter, robust, most):
    magnitude = noisy(polarized()(noise(8000)), 0.05)
    invert = pr.InverseSTFTMagnitude(polarized(), n_iter=n_iter, robust=robust)
    assert magnitude.nbytes < kept_bytes(invert, magnitude) <= most * magnitude.nbytes


@pytest.mark.parametrize("name", ["spectrogram", "spectrogram pyramid", "mel"])
def test_four_times_the_steps_keep_less_than_twice_the_memory(name):
    measure, invert = FAMILIES[name].build()
    sizes = [kept_bytes(invert, measure(noise(2000))) for invert.n_iter in (16, 64)]
    assert sizes[1] < 2 * sizes[0]


@every_family
def test_recomputing_changes_no_gradient(family, monkeypatch):
    (spec, invert), gradients = family.build(), []
    for _ in range(2):
        magnitude = noisy(spec(noise(2, 100)).detach(), 0.01).requires_grad_()
        gradients += torch.autograd.grad((invert(magnitude, 100).real * noise(100)).sum(), magnitude)
        monkeypatch.setattr(runtime, "checkpoint", lambda function, *tensors, **_: function(*tensors))
    torch.testing.assert_close(*gradients, atol=1e-4 * float(gradients[0].abs().max()), rtol=0)


@pytest.mark.parametrize("name", [name for name in FAMILIES if "lattice" not in name])
@pytest.mark.parametrize("lengths", [None, torch.tensor([1000, 777])])
def test_tf32_costs_nothing(name, lengths):
    family = FAMILIES[name]
    (spec, invert), x = (
        family.build(),
        synthetic_voice(1000, 2000, generator=torch.Generator().manual_seed(0)).expand(2, -1),
    )

    def error():
        magnitude = spec(x, lengths=lengths).detach()
        y = invert(magnitude.requires_grad_(), 1000, lengths=lengths).detach()
        return float(pr.relative_error(magnitude.detach().flatten(), spec(y, lengths=lengths).detach().flatten()))

    with TF32():
        rounded = error()
    assert rounded <= 1.3 * error()


@pytest.mark.parametrize("name", [name for name in FAMILIES if "lattice" in name and "robust" not in name])
def test_off_the_cpu_the_lattice_gives_tf32_nothing_to_round(name):
    with TF32() as mode:
        nn.Sequential(*FAMILIES[name].build()).to("meta")(torch.empty(2, 100, device="meta"))
    assert mode.kinds == {torch.float64} or mode.kinds == {torch.float64, torch.complex128}


@every_family
def test_no_inverse_dft_relies_on_ignoring_an_imaginary_part(family):
    spec, invert = family.build()
    magnitude = noisy(spec(noise(2, 100)).detach(), 0.1)
    with RealEnds() as mode:
        invert(magnitude)
    assert mode.largest <= 1e-6


@every_family
def test_it_is_built_on_the_meta_device(family):
    with torch.device("meta"):
        built = nn.Sequential(*family.build())
    model, x = nn.Sequential(*family.build()), noise(2, 100)
    built.to_empty(device="cpu").load_state_dict(model.state_dict())
    torch.testing.assert_close(built(x), model(x))


@every_family
def test_every_operation_is_deterministic_on_cuda(family):
    model, x = nn.Sequential(*family.build()), noise(2, 100).requires_grad_()
    stream = pr.StreamingSTFTMagnitude(polarized(16))
    with Recorded() as recorded:
        pr.WaveformLoss()(model[1](model[0](x), 100), x).backward()
        (stream(x).sum() + stream.flush().sum()).backward()
    assert recorded.counts["_fft_r2c"] + recorded.counts["_fft_c2c"] and not NOT_DETERMINISTIC & set(recorded.counts)


@pytest.mark.parametrize("part", [0, 1])
@pytest.mark.slow
def test_any_number_of_lengths_needs_three_graphs(part):
    torch.compiler.reset()
    model, graphs = FAMILIES["polarized"].build(), []
    compiled = torch.compile(model[part], fullgraph=True, dynamic=True, backend=lambda g, _: graphs.append(g) or g)
    for length in (*range(200, 400, 13), 800, 808, 5000):
        x = model[0](noise(2, length)) if part else noise(2, length)
        torch.testing.assert_close(compiled(x), model[part](x), atol=1e-3, rtol=0)
    assert len(graphs) <= 3


@pytest.mark.slow
def test_export_takes_any_batch_and_the_measurement_any_length():
    (spec, invert), batch, x = FAMILIES["polarized"].build(), torch.export.Dim("batch", min=2, max=999), noise(5, 333)
    free = {0: batch, 1: torch.export.Dim.AUTO}
    measure = torch.export.export(spec, (noise(2, 96),), dynamic_shapes=(free,)).module()
    torch.testing.assert_close(measure(x), spec(x))
    restore = torch.export.export(invert, (spec(x[:2]),), dynamic_shapes=({0: batch},)).module()
    assert snr(x[:, :328], restore(spec(x))) >= 100


@pytest.mark.parametrize(
    ("windows", "power"),
    [(pr.PolarizedWindows(64), 1), (pr.PolarizedWindows(64), 2), (pr.FractionalGaussWindows(3, 2, 32, 4), 1)],
)
@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_the_measurement_agrees_in_onnxruntime(windows, power, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    spec, x, free = pr.STFTMagnitude(windows, power=power).eval(), noise(3, 1601), torch.export.Dim.AUTO
    torch.onnx.export(spec, (noise(2, 800),), tmp_path / "a.onnx", dynamo=True, dynamic_shapes=({0: free, 1: free},))
    (found,) = onnxruntime.InferenceSession(tmp_path / "a.onnx").run(None, {"waveform": x.numpy()})
    torch.testing.assert_close(torch.from_numpy(found), spec(x), atol=1e-5 * float(spec(x).max()), rtol=0)


@traced
@pytest.mark.slow
def test_a_device_without_double_precision(name, monkeypatch):
    """The meta device plays Apple's MPS. Its tensors are fake, so that they can be copied to the CPU."""
    monkeypatch.setattr(runtime, "SINGLE_PRECISION_DEVICES", ("meta",))
    model = nn.Sequential(*FAMILIES[name].build())
    with WithoutDouble():
        copy.deepcopy(model).to("meta")
    with FakeTensorMode(allow_non_fake_inputs=True), WithoutDouble():
        weights = {key: torch.empty(p.shape, device="meta") for key, p in model.named_parameters()}
        x = torch.empty(2, 97, device="meta", requires_grad=True)
        y = torch.func.functional_call(model, weights, x)
        cut = x[:, : y.shape[-1]]
        loss = pr.WaveformLoss()(y, cut) + pr.SpectralConvergenceLoss()(y.real, cut) + pr.align_phase(cut, y).real.sum()
        loss.backward()
    assert y.is_meta and loss.is_meta and x.grad.is_meta


def test_autocast_on_apples_device_rounds_no_stage():
    chain = pr.inverse_of(T.MFCC(800, 8, melkwargs={"n_fft": 32, "n_mels": 8}))
    with FakeTensorMode(allow_non_fake_inputs=True), torch.autocast("mps", torch.float16), TF32() as products:
        chain.magnitudes(torch.empty(2, 8, 20, device="mps"))
    assert products.kinds == {torch.float32}


@traced
def test_tables_that_stay_on_the_cpu_are_copied_once(name):
    """So it is under FSDP and DataParallel, and for a module that was built under ``torch.device``."""
    model, x = nn.Sequential(*FAMILIES[name].build()), torch.empty(2, 100, device="meta")
    weights = {key: p.to("meta") for key, p in model.named_parameters()}
    torch.func.functional_call(model, weights, x)
    with Recorded() as recorded:
        torch.func.functional_call(model, weights, x)
    assert recorded.uploads == 0


def test_no_table_is_freed_that_a_cuda_graph_may_read(monkeypatch):
    windows, x = pr.PolarizedWindows(16), torch.empty(1, device="meta")
    table = windows.table("window", x)
    assert windows.to("meta").to_empty(device="cpu").half().table("window", x) is table
    spec, invert = FAMILIES["partitioned"].build()
    invert(spec(noise(100)))
    _, captured = invert._cache.entries["division"]
    with monkeypatch.context() as patch:
        patch.setattr("torch_stftpr.multiwindow.paper.tables.is_capturing", lambda _: True)
        invert(spec(noise(100)))
    invert(spec(noise(500)))
    assert invert._cache.entries["division"][1] is not captured
    assert any(table is captured for table in invert._cache.captured)


@every_family
def test_the_default_dtype_changes_nothing(family):
    x = noise(2, 100)
    expected = nn.Sequential(*family.build())(x)
    torch.set_default_dtype(torch.float64)
    try:
        found = nn.Sequential(*family.build())(x)
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)
