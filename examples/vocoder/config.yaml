# The training of MelVocoder's network. Its output is the file that the package ships.
seed_everything: 0
model:
  # The weights to go on from, such as those that ship.
  start: results/start.safetensors
  output: results/weights.safetensors
data:
  seed: 2
trainer:
  default_root_dir: runs/mel_vocoder
  accelerator: cpu
  max_epochs: 1
  limit_train_batches: 32000
  enable_checkpointing: false
  log_every_n_steps: 50
