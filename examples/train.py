"""Train a learned baseline: ``python examples/train.py fit --config examples/configs/degli.yaml``."""

from learned import AudioData, Reconstructor
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI


class CLI(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.link_arguments("data.sample_rate", "model.init_args.sample_rate")


if __name__ == "__main__":
    CLI(
        Reconstructor,
        AudioData,
        subclass_mode_model=True,
        seed_everything_default=0,
        save_config_kwargs={"overwrite": True},
    )
