import ast

import pytest
import torch
from support import ROOT, noise

from torch_stftpr import functional


@pytest.mark.parametrize(
    "synchronise", [functional.synchronise, functional.synchronise_smoothly, functional.synchronise_adaptively]
)
@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (6, 1), (2, 2), (13, 22), (40, 33)])
def test_synchronisers_integrate_exact_edges(synchronise, shape):
    phase = noise(2, *shape, dtype=torch.float64)
    steps = [phase.roll(-1, axis) - phase for axis in (1, 2)]
    result = synchronise(functional.edges_by_level(*steps, noise(2, *shape, seed=1, dtype=torch.float64).exp()))
    miss = result - phase
    miss = miss - miss[:, :1, :1]
    assert (miss - miss.round()).abs().max() <= 1e-12


def test_phase_knows_no_window_measurement_or_inversion():
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / "torch_stftpr" / "phase").glob("*.py")]
    imports = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    assert {node.module for node in imports if node.level > 1 or "stftpr" in node.module} == {
        "core.numerics",
        "core.runtime",
    }
