# Speech enhancement by masks for the speech and for the noise, through SourceInversion.
model:
  class_path: learned.Enhancer
  init_args:
    output: sources
    learning_rate: 0.004
data:
  noise: made
trainer:
  default_root_dir: runs/enhance_sources
  max_epochs: -1
  check_val_every_n_epoch: 5
  gradient_clip_val: 5.0
  callbacks:
    - class_path: learned.Budget
      init_args:
        minutes: 5
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        save_on_train_epoch_end: true
