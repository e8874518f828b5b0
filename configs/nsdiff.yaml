# NsDiff with its authors' sizes and recipe. docs/rivals.md says where it differs from their code.
data: {longest_context: 192, guard: false}
model:
  network: nsdiff
  prior: none
  width: 512
  heads: 8
  feedforward: 1024
  encoder_layers: 2
  decoder_layers: 1
  dropout: 0.05
  precondition: false
  linear_blend: false
  shrinkage: false
diffusion:
  steps: 20
  beta_end: 0.01
  sampling_steps: 20
  p: null
  signal_floor: 0.0
training:
  epochs: 10
  patience: 5
  objective: crps
  batch_windows: 32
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
