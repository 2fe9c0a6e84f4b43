"""What a torch user expects of any layer, for every family."""

import copy
import pickle

import pytest
import safetensors.torch
import torch
from families import FAMILIES, KNOWING, Knowing, learnable
from operations import can_fake_a_gpu
from support import noise, noisy, snr
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.autograd import forward_ad, gradcheck, gradgradcheck

import torch_stftpr as pr

F64 = torch.float64
TRACED = [name for name, family in FAMILIES.items() if family.traces]
DEVICES = ["cpu", pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU"))]
traced = pytest.mark.parametrize("family", TRACED, indirect=True)


@pytest.fixture(params=FAMILIES)
def family(request):
    return FAMILIES[request.param]


@pytest.fixture(params=DEVICES)
def device(request):
    with torch.device(request.param):
        yield request.param


@pytest.fixture
def model(family, device):
    return nn.Sequential(*family.build()).to(device)


def signal(*shape, **options):
    with torch.device("cpu"):
        x = noise(*shape, **options)
    return x.to(torch.get_default_device())


def close(a, b, tolerance=1e-4):
    torch.testing.assert_close(a, b, atol=tolerance, rtol=0)


def test_gradcheck(family, model):
    spec, invert = model.double()
    x = signal(24, dtype=F64).requires_grad_()
    magnitude = (spec(x) * (1 + 1e-4 * signal(*spec(x).shape, dtype=F64)) + 1e-3).detach().requires_grad_()
    if family.holds_phase:  # The gradient is then the derivative only for a change of level.
        energy = invert(magnitude).square().sum()
        slope = (torch.autograd.grad(energy, magnitude)[0] * magnitude).sum()
        torch.testing.assert_close(slope, 2 * energy, rtol=family.unseen, atol=0)
    for function, point in [(spec, x)] if family.holds_phase else [(spec, x), (invert, magnitude)]:
        assert gradcheck(function, point, eps=1e-7, fast_mode=True, nondet_tol=1e-9)
        assert gradgradcheck(function, point, eps=1e-7, atol=1e-3, fast_mode=True, nondet_tol=1e-9)


@traced
def test_forward_mode_on_a_padded_batch(model):
    (spec, invert), lengths = model.double(), torch.tensor([60, 41])
    x, direction, probe = (signal(2, 60, seed=seed, dtype=F64) for seed in range(3))

    def score(x):
        return (invert(spec(x, lengths=lengths), 60, lengths=lengths).real * probe).sum()

    with forward_ad.dual_level():
        slope = forward_ad.unpack_dual(score(forward_ad.make_dual(x, direction))).tangent
    close(slope, (torch.autograd.grad(score(x.requires_grad_()), x)[0] * direction).sum(), 1e-5)


@pytest.mark.parametrize(("hop", "dtype"), [(1, F64), (2, F64), (1, torch.complex128)])
def test_gradcheck_of_learnable_windows(hop, dtype):
    spec = pr.STFTMagnitude(learnable(hop, dtype), power=2, onesided=not dtype.is_complex)
    invert, weight = pr.InverseSTFTMagnitude(spec), spec.windows.weight.detach().requires_grad_()
    x = noise(24, dtype=F64)
    magnitude = noisy(spec(x).detach(), 1e-4)
    for module, name, value in ((spec, "windows.weight", x), (invert, "spec.windows.weight", magnitude)):

        def call(w, module=module, name=name, value=value):
            return torch.func.functional_call(module, {name: w}, value)

        assert gradcheck(call, weight, eps=1e-7, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("power", [1, 2])
def test_gradients_are_finite_and_silence_stays_silent(family, device, power):
    spec, invert = nn.Sequential(*family.build(power)).to(device)
    t = torch.arange(400.0)
    rows = [t * 0, signal(400) * ((t < 100) | (t > 300)), (t * torch.pi / 4).sin(), t * 0 + 1, (t == 200).float()]
    x = torch.stack([*rows, *(signal(400) * level for level in (1e-12, 1e-20, 1e-30, 1e-42))]).requires_grad_()
    magnitude = spec(x)
    magnitude.retain_grad()
    y = invert(magnitude, 400)
    (y.real * signal(400, seed=1)).sum().backward()
    assert not y[0].any()
    for values in (y, magnitude.grad, x.grad):
        assert values.flatten(1).isfinite().all(1).tolist() == [True] * len(x)


@pytest.mark.parametrize("hop", [1, 2])
def test_the_inversion_follows_learnable_windows(hop):
    spec, x = pr.STFTMagnitude(learnable(hop)), noise(200)
    invert = pr.InverseSTFTMagnitude(spec)
    before = invert(spec(x))
    with torch.no_grad():
        spec.windows.weight += 0.3 * spec.windows.weight.roll(1, 0)
    fresh = pr.InverseSTFTMagnitude(pr.STFTMagnitude(pr.CustomWindows(spec.windows.weight, hop)))
    assert not torch.equal(invert(spec(x)), before)
    close(invert(spec(x)), fresh(spec(x)))


def test_trains_after_inference_mode_and_changes_no_input(model):
    spec, invert = model
    x = signal(2, 100)
    with torch.inference_mode():
        model(x)
    magnitude = spec(x.requires_grad_())
    kept = magnitude.detach().clone()
    invert(magnitude).abs().sum().backward()
    with torch.no_grad():
        invert(magnitude)
    assert x.grad.abs().sum() > 0
    assert torch.equal(x, signal(2, 100)) and torch.equal(magnitude, kept)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_low_precision_runs_in_float32(model, device, dtype):
    x = signal(2, 100).to(dtype)
    for module in model:
        expected = module(x.float())
        with torch.autocast(device, dtype):
            assert torch.equal(module(x), expected) or device == "cuda"
            close(module(x.float()), expected)
        x = expected.real.to(dtype)
    assert expected.real.dtype == torch.float32


def test_casts_lose_nothing(model):
    x = signal(100, dtype=F64)
    expected = model.half().double()(x) if list(model.parameters()) else model(x)
    close(model.half().to(torch.bfloat16 if not list(model.parameters()) else torch.half).to(F64)(x), expected, 1e-9)
    assert expected.real.dtype == F64


def test_levels_side_by_side(family, model):
    levels = 2.0 ** torch.tensor([[-40], [-7], [0], [40], [0]])
    x = signal(200)
    # The last item is left out, since the CPU may round the end of a tensor in another way.
    y = (model[1](model[0](x * levels), 200) / levels)[:4]
    close(y, y[2].expand(4, -1))
    if family.snr:
        assert snr(x, y) >= family.snr


@traced
def test_runs_on_the_meta_device_and_comes_back(family):
    model, x = nn.Sequential(*family.build()), noise(2, 100)
    expected, state = model(x), copy.deepcopy(model.state_dict())
    result = model.to("meta")(x.to("meta"))
    assert (result.is_meta, result.shape, result.dtype) == (True, expected.shape, expected.dtype)
    model.to_empty(device="cpu").load_state_dict(state)
    close(model(x), expected)


@traced
@pytest.mark.skipif(not can_fake_a_gpu(), reason="this torch fakes no GPU without a driver")
def test_never_reads_from_a_fake_gpu(family):
    """A fake tensor has no values, so that any wait for the device raises."""
    model = nn.Sequential(*family.build()).requires_grad_(False)
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        weights = {name: torch.empty(p.shape, device="cuda") for name, p in model.named_parameters()}
        if not weights:
            model.to("cuda")
            assert all(getattr(m, name).is_cuda for m in model.modules() for name in getattr(m, "_host_tables", ()))
        result = torch.func.functional_call(model, weights, torch.empty(2, 100, device="cuda"))
    assert result.is_cuda


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
@pytest.mark.parametrize("where", [0, 500, -1])
def test_a_bad_item_spoils_only_itself(model, bad, where):
    spec, invert = model
    magnitude = spec(signal(3, 400)).detach().contiguous()
    unspoiled = invert(magnitude)  # The same batch, since one of another size may round differently.
    magnitude[1].view(-1)[where] = bad
    result = invert(magnitude)
    assert result[1].isnan().all()
    close(result[::2], unspoiled[::2])


def test_negative_magnitudes_count_by_their_size(family, device):
    for power in (1, 2):
        spec, invert = nn.Sequential(*family.build(power)).to(device)
        magnitude = spec(signal(2, 100))
        close(invert(magnitude * signal(*magnitude.shape).sign()), invert(magnitude))


def test_padded_batches(family, model):
    (spec, invert), lengths = model, torch.tensor([200, 133, 9])
    x = torch.where(torch.arange(200) < lengths[:, None], signal(3, 200, dtype=F64), torch.nan)
    magnitude = spec(x, lengths=lengths)
    result = invert(magnitude, 200, lengths=lengths)
    spoiled = magnitude.clone()
    spoiled[1, ..., -1], spoiled[2, ..., -2] = 1e-3, torch.nan
    close(invert(spoiled, 200, lengths=lengths), result, 1e-12)
    for item, length in enumerate(lengths.tolist()):
        alone = spec(x[item, :length])
        close(magnitude[item, ..., : alone.shape[-1]], alone, 1e-12)
        assert not magnitude[item, ..., alone.shape[-1] :].any() and not result[item, length:].any()
        assert snr(invert(alone, length), result[item, :length]) >= (family.snr or 25)


@pytest.mark.parametrize("shape", [(0, 100), (2, 0, 100), (1,), (3, 5), (2, 1, 2, 17)])
def test_empty_batches_and_short_signals(family, model, shape):
    x = signal(*shape).requires_grad_()
    y = model[1](model[0](x), shape[-1])
    y.abs().sum().backward()
    assert y.shape == x.shape and y.isfinite().all() and x.grad.isfinite().all()
    if family.snr and x.numel():
        assert snr(x.detach(), y.detach()) >= family.snr - 5


def test_state_copies_and_repr(family, model, device, tmp_path):
    x = signal(100)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.1 * parameter.roll(1, 0)
    expected = model(x)
    assert all(name.endswith("windows.weight") for name in model.state_dict())
    safetensors.torch.save_file(model.state_dict(), tmp_path / "state")
    loaded = nn.Sequential(*family.build()).to(device)
    loaded.load_state_dict(safetensors.torch.load_file(tmp_path / "state"))
    for other in (loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        close(other(x), expected)
    assert all("n_fft=" in repr(module) and "power=" in repr(module) for module in model)


@traced
@pytest.mark.filterwarnings("error:There is a performance drop")
def test_vmap(model):
    x = signal(3, 2, 100)
    close(torch.vmap(model)(x), model(x), 1e-3)


@traced
@pytest.mark.slow
def test_export(family):
    torch.compiler.reset()  # torch 2.6 counts each export against its limit of compilations.
    model = nn.Sequential(*family.build())
    program = torch.export.export(model, (noise(2, 100),))
    close(program.module()(noise(2, 100, seed=1)), model(noise(2, 100, seed=1)), 1e-3)


@traced
@pytest.mark.slow
def test_compiles_to_one_graph(family):
    torch.compiler.reset()
    model, x = nn.Sequential(*family.build()), noise(2, 100)
    close(torch.compile(model, fullgraph=True, backend="eager")(x), model(x), 1e-3)


@pytest.mark.parametrize("case", KNOWING, ids=str)
def test_what_a_caller_knows_needs_no_wait_for_the_device_and_pickles(case, device):
    """The meta device has no values, so that any wait for it raises."""
    model, x = Knowing(*case).to(device), signal(2, 100).requires_grad_()
    expected = model(x)
    assert torch.autograd.grad(expected.square().sum(), x)[0].isfinite().all()
    close(pickle.loads(pickle.dumps(model))(x), expected)
    assert model.to("meta")(x.to("meta")).shape == expected.shape


@pytest.mark.parametrize("case", KNOWING, ids=str)
@pytest.mark.slow
def test_what_a_caller_knows_compiles_to_one_graph(case):
    torch.compiler.reset()
    model, x = Knowing(*case), noise(2, 100)
    getattr(model.invert, "inversion", model).synchronisation = "pyramid"
    close(torch.compile(model, fullgraph=True, backend="eager")(x), model(x), 1e-3)
