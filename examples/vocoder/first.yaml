# The first of the two stages that train MelVocoder: from random weights, on all settings alike.
seed_everything: 0
model:
  output: results/first.safetensors
data:
  signals: 2400
  seed: 0
trainer:
  default_root_dir: runs/mel_vocoder
  accelerator: cpu
  max_epochs: 1
  limit_train_batches: 9500
  enable_checkpointing: false
  log_every_n_steps: 10
