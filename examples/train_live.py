"""Train the network of a stream with no look-ahead.

python examples/train_live.py fit --config examples/live_network/config.yaml
"""

from lightning.pytorch.cli import LightningCLI
from live_network import LiveData, LiveNetwork

if __name__ == "__main__":
    LightningCLI(LiveNetwork, LiveData, save_config_kwargs={"overwrite": True})
