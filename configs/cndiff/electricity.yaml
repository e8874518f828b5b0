# The authors' sizes for this data set, at any horizon.
96: {model: {width: 256, encoder_layers: 2, decoder_layers: 1}}
