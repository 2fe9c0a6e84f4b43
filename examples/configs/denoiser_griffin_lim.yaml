# The same network, trained on the magnitudes and followed by Griffin-Lim.
model:
  class_path: learned.Denoiser
  init_args:
    polarized: true
    inversion: griffin_lim
    objective: magnitudes
trainer:
  default_root_dir: runs/denoiser_griffin_lim
  max_time: "00:00:05:00"
  max_epochs: -1
  check_val_every_n_epoch: 3
  gradient_clip_val: 1.0
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        save_on_train_epoch_end: true
