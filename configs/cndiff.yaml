# CNDiff with its authors' sizes and recipe. docs/rivals.md says where it differs from their code.
data: {longest_context: 192, guard: false}
model:
  network: cndiff
  prior: none
  width: 256
  heads: 8
  encoder_layers: 2
  decoder_layers: 3
  dropout: 0.1
  zero_gates: true
  precondition: false
  linear_blend: false
  shrinkage: false
diffusion:
  schedule: quadratic
  steps: 100
  beta_end: 0.1
  sampling_steps: 100
  p: null
  signal_floor: 0.0
training:
  epochs: 100
  patience: 10
  batch_windows: 64
  learning_rate: 0.001
  decay: none
  weight_decay: 0.0
  longest_epoch: null
  accumulation: null
  warmup_steps: 0
  averaging: 0.0
  loss: mse
  refit: false
evaluation: {sampler: full}
