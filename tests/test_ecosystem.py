import pytest
import torch
import torch.distributed as dist
import torchaudio
from families import FAMILIES
from support import noise, polarized, snr
from torch import nn
from torch.utils.data import DataLoader

import torch_stftpr as pr


@pytest.mark.slow
@pytest.mark.parametrize("name", ["polarized", "partitioned"])
def test_inductor_forward_and_backward(name):
    model, results = nn.Sequential(*FAMILIES[name].build()), []
    for function in (model, torch.compile(model, fullgraph=True)):
        x = noise(2, 96).requires_grad_()
        y = function(x)
        results.append((y, *torch.autograd.grad(y.square().sum(), x)))
    torch.testing.assert_close(*results, atol=5e-3, rtol=0)


def test_in_sequence_with_torchaudio():
    spec, resample, x = polarized(power=2), torchaudio.transforms.Resample(16000, 8000), noise(2, 5120)
    model = nn.Sequential(resample, spec, torchaudio.transforms.TimeMasking(0), pr.InverseSTFTMagnitude(spec))
    assert snr(resample(x), model(x)) >= 100


class Roundtrips(torch.utils.data.Dataset):
    def __init__(self):
        self.models = [nn.Sequential(*family.build()) for family in FAMILIES.values()]

    def __len__(self):
        return len(self.models)

    def __getitem__(self, index):
        return self.models[index](noise(100)).detach()


@pytest.mark.slow
def test_in_dataloader_workers():
    data = Roundtrips()
    expected = [data[index] for index in range(len(data))]
    loader = DataLoader(data, batch_size=None, num_workers=1, multiprocessing_context="spawn")
    torch.testing.assert_close(list(loader), expected, atol=1e-3, rtol=0)


def train_everything(rank, folder):
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    gradients = []
    for family in FAMILIES.values():
        torch.manual_seed(0)
        model = nn.parallel.DistributedDataParallel(nn.Sequential(nn.Conv1d(1, 1, 3), *family.build()))
        for step in range(2):
            model(noise(1, 1, 100, seed=2 * step + rank)).abs().sum().backward()
        gradients += [parameter.grad for parameter in model.parameters()]
    torch.save(gradients, f"{folder}/{rank}")
    dist.destroy_process_group()


@pytest.mark.slow
def test_under_distributed_data_parallel(tmp_path):
    torch.multiprocessing.spawn(train_everything, (tmp_path,), nprocs=2)
    first, second = (torch.load(tmp_path / str(rank)) for rank in range(2))
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    assert all(gradient.abs().sum() > 0 for gradient in first)
