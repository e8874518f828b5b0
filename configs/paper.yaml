# The paper's method. paper/<dataset>.yaml adds its layers and dropout for the nearest horizon.
data:
  longest_context: 192
  guard: false
model:
  prior: none
  patch: 24
  width: 128
  heads: 4
  feedforward: 512
  encoder_layers: 2
  decoder_layers: 2
  dropout: 0.2
  zero_gates: true
  affine_revin: true
  clock_embedding: false
  series_embedding: false
  seasonal_profile: false
  scale_embedding: false
  precondition: false
  quantile_head: false
  quantiles: direct  # one call is the mean of its early-stopped samples, at a fraction of the cost
  linear_blend: false
  shrinkage: false
diffusion:
  process: vp
  prediction: clean
  schedule: linear
  steps: 1000
  beta_start: 0.0001
  beta_end: 0.1
  p: 0.9
  method: ddim
  spacing: time
  sampling_steps: 20
  eta: 1.0
pilot:
  bounded: null
training:
  epochs: 30
  longest_epoch: null
  batch_windows: 64
  batch_size: 448  # for updates, which draw single rows
  accumulation: null
  learning_rate: 0.0005
  warmup_steps: 0
  weight_decay: 0.0
  averaging: 0.0
  loss: paper
  fourier: magnitude
  lead_decay: 0.0
  margin: 0.01
  patience: 2
  cooldown: 1
  refit: false
evaluation:
  mean: early
