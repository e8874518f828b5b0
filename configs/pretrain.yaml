# What `distdiff pretrain` runs unless told otherwise: it trains the shipped prior further.
data:  # training draws every frequency; these sizes are of the monthly series that validate it
  dataset: stream
  horizon: 24
  context: 96
  test_fraction: 0
  guard: false
model:
  prior: synthetic-3
  network: prior-3
  width: 64
  feedforward: 256
  encoder_layers: 3
  decoder_layers: 1
  dropout: 0
  linear_blend: false
  shrinkage: false
diffusion:
  schedule: quadratic  # it ends with so little noise that a path keeps its finest steps
  beta_start: 0.000001
  beta_end: 0.03
  p: 0.5  # paths come from the full process, so the low steps matter as much
pilot:
  windows: 32
  samples: 16
training:
  epochs: 1
  steps_per_epoch: 1500
  batch_size: 128
  learning_rate: 0.0002
  warmup_steps: 100
  weight_decay: 0.01
  clip_norm: 1
  averaging: 0.998
  lead_decay: 0
  validation_rows: 4000
  refit: false
  seed: 4  # the shipped prior has seen the streams of lower seeds
runtime:
  precision: float32
