format_version: 2
preset: default
data:
  dataset: stream
  path: null
  horizon: 24
  context: 96
  longest_context: 3072
  seasons:
  - 12.0
  validation_fraction: 0.1
  test_fraction: 0.0
  split: dates
  follow_clock: true
  guard: false
reading:
  time_column: null
  id_column: null
  targets: null
  frequency: null
  timezone: null
  date_order: null
  decimal: null
  encoding: null
  sheet: null
  missing: []
model:
  prior: none
  network: prior
  patch: null
  width: 64
  heads: 2
  feedforward: 256
  encoder_layers: 3
  decoder_layers: 1
  dropout: 0.0
  series_embedding: true
  seasonal_profile: true
  profile_gain: true
  clock_embedding: true
  scale_embedding: true
  precondition: true
  quantile_head: true
  linear_blend: true
  shrinkage: true
diffusion:
  schedule: linear
  steps: 1000
  beta_start: 0.0001
  beta_end: 0.1
  p: 0.5
  method: ddim
  sampling_steps: 20
  eta: 1.0
  signal_floor: 0.01
pilot:
  windows: 32
  samples: 16
  bounded: true
  score: mean
training:
  epochs: 12
  steps_per_epoch: 2000
  max_steps: null
  batch_size: 128
  accumulation: 1
  learning_rate: 0.002
  warmup_steps: 100
  weight_decay: 0.01
  clip_norm: 1.0
  averaging: 0.998
  fourier: magnitude
  lead_decay: 0.0
  objective: mse
  patience: 3
  refit: false
  monitoring_share: 0.2
  validation_rows: 4000
  seed: 0
evaluation:
  sampler: calibrated
  samples: 100
  mean: distribution
  stride: null
  teraflops: 2.0
  seed: 0
runtime:
  precision: float32
  threads: 1
  compile: false
  memory_mb: null
  timeout_seconds: 600.0
  checkpoint_seconds: 300.0
