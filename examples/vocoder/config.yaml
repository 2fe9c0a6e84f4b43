# The run that made torch_stftpr/inversion/vocoder/weights.safetensors, on one core (OMP_NUM_THREADS=1).
seed_everything: 0
model:
  output: results/weights.safetensors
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
