# What `--preset nsdiff` searches unless --space says otherwise.
model.width: [64, 128, 256, 512]
model.dropout: [0.0, 0.05, 0.1, 0.2]
model.options.window: [24, 48, 96]
diffusion.beta_end: {low: 0.01, high: 0.5, log: true}
training.learning_rate: {low: 0.0001, high: 0.002, log: true}
