# D3U with its authors' sizes and recipe. docs/rivals.md says where it differs from their code.
data: {longest_context: 192, guard: false}
model:
  network: d3u
  prior: none
  width: 128
  heads: 8
  feedforward: 128
  encoder_layers: 2
  decoder_layers: 1
  dropout: 0.2
  zero_gates: true
  precondition: false
  linear_blend: false
  shrinkage: false
diffusion:
  steps: 100
  beta_end: 0.1
  method: dpm
  sampling_steps: 20
  p: null
  signal_floor: 0.0
training:
  epochs: 100
  patience: 15
  batch_windows: 128
  learning_rate: 0.0001
  decay: none
  weight_decay: 0.0
  longest_epoch: null
  accumulation: null
  warmup_steps: 0
  averaging: 0.0
  loss: mse
  refit: false
evaluation: {sampler: full}
