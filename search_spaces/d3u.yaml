# What `--preset d3u` searches unless --space says otherwise.
model.width: [64, 128, 256]
model.encoder_layers: {low: 1, high: 3}
model.decoder_layers: {low: 1, high: 3}
model.dropout: [0.0, 0.1, 0.2, 0.3]
model.options.point_width: [64, 128, 256, 512]
training.learning_rate: {low: 0.00005, high: 0.002, log: true}
