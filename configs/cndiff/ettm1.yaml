# The authors' sizes for this data set, at any horizon.
96: {model: {width: 512, encoder_layers: 1, decoder_layers: 1}}
