"""``torch.export``, ``torch.compile`` and ``torch.jit.trace``, with a free batch and length."""

import pytest
import torch
from families import FAMILIES
from support import noise, snr
from torch.export import Dim

import torch_stftpr as pr

FREE = ["polarized", "spectrogram pyramid", "vocoder with its options", "chain"]  # That chain holds a mel's inversion.


@pytest.mark.parametrize("name", FREE)
@pytest.mark.slow
def test_one_exported_program_takes_any_batch_and_length(name):
    measure, invert = FAMILIES[name].build()
    example = measure(noise(2, 96))
    program = torch.export.export(invert, (example,), dynamic_shapes=({0: Dim.DYNAMIC, example.ndim - 1: Dim.DYNAMIC},))
    for shape in ((1, 32), (3, 333), (2, 344)):
        values = measure(noise(*shape))
        assert snr(invert(values), program.module()(values)) >= 40


@pytest.mark.slow
@pytest.mark.parametrize("name", ["spectrogram pyramid", "vocoder with its options", "chain"])
def test_any_number_of_lengths_compiles_to_three_graphs(name):
    torch.compiler.reset()
    (measure, invert), graphs = FAMILIES[name].build(), []
    compiled = torch.compile(invert, fullgraph=True, dynamic=True, backend=lambda g, _: graphs.append(g) or g)
    for length in (*range(200, 300, 13), 800, 808, 5000):
        values = measure(noise(2, length))
        with torch.no_grad():
            assert snr(invert(values), compiled(values)) >= 30
    assert len(graphs) <= 3


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", FREE)
def test_jit_trace_records_one_size(name):
    measure, invert = FAMILIES[name].build()
    values = measure(noise(2, 100, seed=1))
    assert snr(invert(values), torch.jit.trace(invert, measure(noise(2, 100)), check_trace=False)(values)) >= 60


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["spectrogram", "summed", "polarized robust", "stretch"])
def test_what_jit_trace_cannot_record_points_to_export(name):
    measure, layer = FAMILIES[name].build() if name in FAMILIES else (torch.clone, pr.Stretch(1000, 1.2))
    with pytest.raises((RuntimeError, ValueError), match=r"torch\.export"):
        torch.jit.trace(layer, measure(noise(2, 100)))
