# What `--preset flow` searches unless --space says otherwise.
data.context: {sweep: [null, 336, 512]}
model.width: [32, 64, 128]
model.encoder_layers: {low: 1, high: 3}
model.dropout: {low: 0.0, high: 0.4}
model.options.hidden: [64, 128, 256]
training.learning_rate: {low: 0.0005, high: 0.005, log: true}
