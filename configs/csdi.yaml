# CSDI with its authors' sizes and recipe. docs/rivals.md says where it differs from their code.
data: {longest_context: 192, guard: false}
model:
  network: csdi
  prior: none
  width: 64
  heads: 8
  feedforward: 64
  decoder_layers: 4
  dropout: 0.1
  precondition: false
  linear_blend: false
  shrinkage: false
diffusion:
  prediction: noise
  schedule: quadratic
  steps: 50
  beta_end: 0.5
  method: ddpm
  sampling_steps: 50
  p: null
  signal_floor: 0.0
training:
  epochs: 100
  patience: 100
  batch_windows: 8
  learning_rate: 0.001
  decay: steps
  weight_decay: 0.000001
  longest_epoch: null
  accumulation: null
  warmup_steps: 0
  averaging: 0.0
  loss: mse
  refit: false
evaluation: {sampler: full}
