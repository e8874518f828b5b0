# What `--preset cndiff` searches unless --space says otherwise.
model.width: [64, 128, 256, 512]
model.encoder_layers: {low: 1, high: 3}
model.decoder_layers: {low: 1, high: 3}
model.dropout: [0.0, 0.1, 0.2]
training.learning_rate: {low: 0.0002, high: 0.002, log: true}
