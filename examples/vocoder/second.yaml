# The second stage, which favours the settings of speech synthesis. Its output is the file that the package ships.
seed_everything: 0
model:
  start: results/first.safetensors
  output: results/weights.safetensors
  learning_rate: 0.005
data:
  signals: 2400
  seed: 1
  noisy: 0.07
  blurred: 0.09
  favour_speech: true
trainer:
  default_root_dir: runs/mel_vocoder
  accelerator: cpu
  max_epochs: 1
  limit_train_batches: 5000
  enable_checkpointing: false
  log_every_n_steps: 10
