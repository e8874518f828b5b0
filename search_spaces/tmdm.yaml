# What `--preset tmdm` searches unless --space says otherwise.
model.width: [64, 128, 256, 512]
model.encoder_layers: {low: 1, high: 3}
model.dropout: [0.0, 0.05, 0.1, 0.2]
model.options.hidden: [64, 128, 256]
model.options.kl: {low: 0.001, high: 0.1, log: true}
training.learning_rate: {low: 0.00005, high: 0.002, log: true}
