# Predicted phase differences from one ordinary spectrogram.
model:
  class_path: learned.TwoStage
  init_args:
    polarized: false
trainer:
  default_root_dir: runs/two_stage
  max_time: "00:00:05:00"
  max_epochs: -1
  check_val_every_n_epoch: 3
  gradient_clip_val: 1.0
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        save_on_train_epoch_end: true
