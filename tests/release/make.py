"""Write the fixtures. Run it once for a release, with that release and its ``examples`` on ``PYTHONPATH``."""

import json

import cases
import learned
import lightning
import torch

import torch_stftpr as pr
from torch_stftpr import files

folder, x = cases.FOLDER / pr.__version__, cases.signal()
assert not folder.exists(), "the fixtures of a release are never made again"
folder.mkdir()
torch.manual_seed(0)

builders = cases.MODELS | cases.LEARNABLE | cases.SPECTROGRAMS | cases.LOSSES | cases.STREAMS
builders |= {name: build for name, (build, _) in cases.FED.items()}
models = {name: build() for name, build in builders.items()}
for name in cases.LEARNABLE:
    weight = models[name][0].windows.weight.detach()
    weight += 0.1 * weight.roll(1, 0)
outputs = {name: cases.output(name, model) for name, model in models.items() if name not in cases.STREAMS}
torch.save(models, folder / "models.pt")  # After a call, as users store them.
torch.save({name: models[name].state_dict() for name in cases.LEARNABLE}, folder / "states.pt")
outputs |= {name: cases.output(name, models[name]) for name in cases.STREAMS}

for name, options in cases.CHECKPOINTS.items():
    model = getattr(learned, name)(n_fft=32, hop_length=8, width=2, depth=1, **options)
    trainer = lightning.Trainer(accelerator="cpu", max_steps=3, logger=False, enable_checkpointing=False)
    trainer.fit(model, cases.training_data(name))
    trainer.save_checkpoint(folder / f"{name}.ckpt")
    outputs[name] = cases.restored(name, model)
torch.save({name: value.clone() for name, value in outputs.items()}, folder / "outputs.pt")

for family, windows in cases.FAMILIES.items():
    spec, short = pr.STFTMagnitude(windows()), x[:1, :60]
    for precision in cases.PRECISIONS:
        magnitude = spec(short.double() if precision == "float64" else short)
        path = folder / f"{family}-{precision}.npz"
        files.save_measurement(path, magnitude, spec, cases.RATE, 60, waveform=short, precision=precision)

for name, entries in (("interface", cases.interface()), ("flags", cases.flags())):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    (folder / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")
