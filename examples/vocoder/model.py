"""The network's weights, its loss and its optimisers."""

import math
from collections.abc import Iterable
from pathlib import Path

import lightning
import safetensors.torch
import torch
from torch import Tensor, nn

from torch_stftpr.core.numerics import squared
from torch_stftpr.phase.edges import TAU
from torch_stftpr.solvers.bands import FLOOR
from torch_stftpr.solvers.vocoder.network import layer_shapes, run_network
from torch_stftpr.solvers.vocoder.prediction import Direction

from .data import Batch

# The weight of each loss in their sum.
_WEIGHTS = {"amplitude": 6, "mel": 6, "time": 1, "freq": 0.7, "half": 20, "quarter": 8}
# An excerpt's error is taken relative to its own size, moved this far towards the mean size of its batch.
_SHARED_SIZE = 0.3
_WARM_UP_STEPS, _DECAYING_SHARE = 100, 0.7
_WRITE_EVERY = 500


class Muon(torch.optim.Optimizer):
    """Momentum whose update is made orthogonal (Jordan and others, 2024), for kernels of one size.

    torch's own takes only matrices, one at a time and in bfloat16, which is slow on most CPUs.
    """

    def __init__(self, kernels: Iterable[Tensor], lr: float) -> None:
        super().__init__(kernels, {"lr": lr, "momentum": 0.9, "weight_decay": 0.02})

    def step(self, closure: object) -> None:
        closure()
        (group,) = self.param_groups
        gradient = torch.stack([kernel.grad.flatten(1) for kernel in group["params"]])
        state = self.state[group["params"][0]]
        state["velocity"] = gradient + group["momentum"] * state.get("velocity", 0)
        update = gradient + group["momentum"] * state["velocity"]
        update = update / (update.norm(dim=(1, 2), keepdim=True) + 1e-9)
        for _ in range(5):  # Newton and Schulz's iteration takes every singular value to about 1.
            gram = update @ update.mT
            update = 3.4445 * update + (2.0315 * gram @ gram - 4.775 * gram) @ update
        for kernel, change in zip(group["params"], update, strict=True):
            kernel.data.sub_(change.view_as(kernel) + group["weight_decay"] * kernel.data, alpha=group["lr"])


def _relative(error: Tensor, size: Tensor) -> Tensor:
    """The mean over the excerpts of each one's summed ``error``, relative to its summed ``size``.

    A tone fills few bins, so beside the size of the whole batch its error would hardly count.
    """
    sizes = size.flatten(1).sum(1)
    return (error.flatten(1).sum(1) / (sizes.lerp(sizes.mean(), _SHARED_SIZE) + 0.2)).mean()


def _root_error(estimate: Tensor, truth: Tensor) -> Tensor:
    """The relative distance between the roots of amplitudes, which hears quiet parts too."""
    root = truth.sqrt()
    return _relative(((estimate + 1e-9).sqrt() - root).abs(), root)


def _step_loss(direction: Direction, product: Tensor, weight: Tensor) -> Tensor:
    """Minus the log-likelihood of the true step, the angle of the unit ``product``, under a wrapped Cauchy law."""
    even, odd = direction
    miss = (1 + even * even + odd * odd).sqrt() - even * product.real - odd * product.imag
    return _relative((miss.clamp_min(0) + 1e-3).log() * weight, weight)


def _power_loss(estimate: Tensor, truth: Tensor) -> Tensor:
    root = truth.sqrt().sqrt()
    weight = (root + 0.05).rsqrt()
    return _relative((estimate.sqrt().sqrt() - root).abs() * weight, root * weight)


def random_weights(shapes: dict[str, tuple[int, ...]]) -> nn.ParameterDict:
    """A weight and a bias for each layer. The last layers are small, so that training begins at the first guess."""
    weights = nn.ParameterDict()
    for name, shape in shapes.items():
        size = (0.1 if name.startswith(("output", "shifts")) else 1) / math.sqrt(math.prod(shape[1:]))
        weights[name] = nn.Parameter(torch.empty(shape).uniform_(-size, size))
        weights[f"{name}_bias"] = nn.Parameter(torch.zeros(shape[0]))
    return weights


def write_weights(weights: nn.ParameterDict, path: Path) -> None:
    """Write the ``weights`` in the format that the package ships."""
    path.parent.mkdir(parents=True, exist_ok=True)
    safetensors.torch.save_file({name: weight.detach().half().cpu() for name, weight in weights.items()}, path)


class VocoderNetwork(lightning.LightningModule):
    """Trains the weights of ``MelVocoder``, and writes them now and then, and when it ends.

    Args:
        output: the safetensors file to write.
        learning_rate: Muon's highest, for the convolutions. Adam takes a fifth of it for the rest.
        start: a safetensors file with the first weights, of which any further blocks are left out. By default
            they are random.
    """

    def __init__(
        self,
        output: Path = Path("results/weights.safetensors"),
        learning_rate: float = 0.005,
        start: Path | None = None,
    ) -> None:
        super().__init__()
        self.output = output
        self.learning_rate = learning_rate
        self.automatic_optimization = False
        self.weights = random_weights(layer_shapes())
        if start is not None:
            stored = safetensors.torch.load_file(start)
            self.weights.load_state_dict({name: stored[name][: len(own)] for name, own in self.weights.items()})

    def forward(self, features: Tensor, context: Tensor, mask: Tensor | None) -> Tensor:
        return run_network(self.weights, features, context, mask)

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        grid, bands, predictor = batch.setting
        prediction = predictor(grid, bands, self, batch.given + FLOOR, None)
        covered = bands.per_bin(torch.ones_like(batch.mel[0, 0]))
        amplitude = squared(batch.stft, 1e-18).sqrt()
        losses = {
            "amplitude": _root_error(prediction.amplitude, amplitude * covered),
            "mel": _root_error((prediction.mel + 1e-18) ** (1 / bands.power), batch.mel ** (1 / bands.power)),
        }
        unit = batch.stft / amplitude
        node = (amplitude / amplitude.amax((1, 2), keepdim=True).clamp_min(0.1)) ** 0.3 * covered
        steady = torch.exp(-1j * TAU * grid.table("turns", amplitude))
        for axis, name in ((1, "time"), (2, "freq")):
            weight = node * node.roll(-1, axis)
            weight.select(axis, -1).zero_()
            product = unit.roll(-1, axis) * unit.conj() * steady[axis - 1]
            losses[name] = _step_loss(getattr(prediction, name), product, weight)
        for name, short, powers in zip(("half", "quarter"), predictor.short_windows(), prediction.powers, strict=True):
            truth = squared(short.stft(batch.signal, amplitude.shape[1]))
            heard = covered[:: short.count][: truth.shape[-1]]
            losses[name] = _power_loss(powers, short.band_powers(truth[..., : len(heard)] * heard))
        return losses

    def training_step(self, batch: Batch, index: int) -> None:
        losses = self.losses(batch)
        self.log_dict(losses)
        self.zero_grad()
        self.manual_backward(sum(_WEIGHTS[name] * loss for name, loss in losses.items()))
        nn.utils.clip_grad_norm_(self.parameters(), 2.0)
        left = 1 - index / self.trainer.limit_train_batches
        factor = min((index + 1) / _WARM_UP_STEPS, 1, left / _DECAYING_SHARE + 0.01)
        for optimiser in self.optimizers():
            optimiser.param_groups[0]["lr"] = optimiser.defaults["lr"] * factor
            optimiser.step()
        if index % _WRITE_EVERY == 0:
            write_weights(self.weights, self.output)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        kernels = [weight for weight in self.parameters() if weight.ndim == 4]
        others = [weight for weight in self.parameters() if weight.ndim != 4]
        adam = torch.optim.Adam(others, self.learning_rate / 5, (0.9, 0.98), fused=True)
        return [Muon(kernels, self.learning_rate), adam]

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, _: int) -> Batch:
        """A setting's tables follow its input by themselves."""
        return Batch(batch.setting, *(tensor.to(device) for tensor in batch[1:]))

    def on_train_start(self) -> None:
        torch.set_flush_denormal(True)  # Digital silence would be slow.

    def on_train_end(self) -> None:
        torch.set_flush_denormal(False)
        write_weights(self.weights, self.output)
