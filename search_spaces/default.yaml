# The paper's three settings, with the Bernoulli probability and the noise schedule.
model.encoder_layers: {low: 1, high: 4}
model.decoder_layers: {low: 1, high: 4}
model.dropout: [0.0, 0.1, 0.2, 0.3, 0.4, 0.5]
diffusion.p: [0.7, 0.8, 0.85, 0.9, 0.95, 0.99]
diffusion.schedule: [linear, quadratic, cosine, sigmoid]
