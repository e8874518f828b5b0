# The authors' sizes for this data set, at any horizon.
96: {model: {width: 64, encoder_layers: 2, decoder_layers: 1}}
