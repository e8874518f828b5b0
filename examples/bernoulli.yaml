title: Stopping early, with and without Bernoulli timesteps
settings:
  preset: paper
  data: {dataset: demo, horizon: 24, context: 48}
  model: {patch: 12, width: 32, feedforward: 64, encoder_layers: 1, decoder_layers: 1}
  training: {epochs: 3, steps_per_epoch: 80, batch_size: 64, learning_rate: 0.005}
  evaluation: {samples: 8, windows: 40}
train:
  - Bernoulli: {with: {}, without: {diffusion.p: null}}
tables:
  table: {measure: drift, rows: [Bernoulli], values: [corrected_mse_early, gain, noise, drift]}
figures:
  figure: {measure: drift, x: Bernoulli, y: [gain, drift]}
