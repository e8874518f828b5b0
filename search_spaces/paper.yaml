# The three settings that the paper tunes.
model.encoder_layers: {low: 1, high: 4}
model.decoder_layers: {low: 1, high: 4}
model.dropout: [0.0, 0.1, 0.2, 0.3, 0.4, 0.5]
