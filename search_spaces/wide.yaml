# Also the network's size, the learning rate and each schedule's own range of noise.
model.encoder_layers: {low: 1, high: 4}
model.decoder_layers: {low: 1, high: 4}
model.dropout: {low: 0.0, high: 0.5}
model.width: [32, 64, 128]
model.feedforward: [64, 128, 256, 512]
training.learning_rate: {low: 0.0002, high: 0.005, log: true}
diffusion.p: {low: 0.7, high: 0.99}
diffusion.schedule: [linear, quadratic, cosine, sigmoid]
diffusion.beta_end:
  by: diffusion.schedule
  cases:  # the cosine schedule has no β range
    linear: {low: 0.02, high: 0.2, log: true}
    quadratic: {low: 0.02, high: 0.4, log: true}
    sigmoid: {low: 0.02, high: 0.2, log: true}
