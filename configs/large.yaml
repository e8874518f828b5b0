# For GPUs and millions of rows. The batch grows with the ranks, and an epoch is a whole pass.
model:
  prior: none
  width: 256
  heads: 4
  feedforward: 768
  encoder_layers: 3
  decoder_layers: 2
  dropout: 0.1
  weekly: true
training:
  epochs: 20
  longest_epoch: null
  batch_size: 4096
  scale: null
  accumulation: null
  learning_rate: 0.0007
  warmup_steps: 200
  weight_decay: 0.1
  clip_norm: 1
