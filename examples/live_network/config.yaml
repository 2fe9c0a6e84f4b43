# Its output is the file that the package ships. Resume a run with --ckpt_path.
seed_everything: 0
trainer:
  default_root_dir: runs/live_network
  accelerator: cpu
  max_steps: 30000
  max_epochs: -1
  limit_train_batches: 5000
  gradient_clip_val: 1.0
  log_every_n_steps: 100
