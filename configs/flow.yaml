# Flow matching around the default's network. `model.network: flow-mixing` lets it mix series.
model:
  network: flow
  prior: none
  linear_blend: false  # it has a ridge regression of its own
diffusion:
  process: flow
  prediction: velocity
  p: null
  method: dpm
  spacing: snr
  sampling_steps: 10
evaluation: {sampler: full, paired: true}
