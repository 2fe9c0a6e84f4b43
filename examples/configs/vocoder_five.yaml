# Mel to waveform by five predicted magnitudes.
model:
  class_path: learned.Vocoder
  init_args:
    polarized: true
    n_fft: 512
    hop_length: 128
    width: 192
    depth: 3
data:
  sample_rate: 16000
  clip_length: 8192
  batch_size: 8
trainer:
  default_root_dir: runs/vocoder_five
  max_epochs: -1
  check_val_every_n_epoch: 5
  gradient_clip_val: 1.0
  callbacks:
    - class_path: learned.Budget
      init_args:
        minutes: 5
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        save_on_train_epoch_end: true
