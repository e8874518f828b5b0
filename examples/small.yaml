# The paper's method on the synthetic demo data, small enough to train in seconds.
preset: paper
data: {dataset: demo, horizon: 24, context: 48}
model: {patch: 12, width: 32, feedforward: 64, encoder_layers: 1, decoder_layers: 1}
training: {epochs: 3, steps_per_epoch: 80, batch_size: 64, learning_rate: 0.005}
evaluation: {windows: 40}
