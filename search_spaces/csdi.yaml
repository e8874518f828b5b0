# What `--preset csdi` searches unless --space says otherwise.
model.width: [32, 64, 128]
model.decoder_layers: {low: 2, high: 6}
model.dropout: [0.0, 0.1, 0.2]
diffusion.beta_end: [0.1, 0.3, 0.5]
training.learning_rate: {low: 0.0003, high: 0.003, log: true}
