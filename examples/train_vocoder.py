"""Train the network of MelVocoder.

python examples/train_vocoder.py fit --config examples/vocoder/config.yaml
"""

from lightning.pytorch.cli import LightningCLI
from vocoder import MadeData, VocoderNetwork

if __name__ == "__main__":
    LightningCLI(VocoderNetwork, MadeData, save_config_kwargs={"overwrite": True})
