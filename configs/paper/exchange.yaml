# Exchange by horizon, quoted from the paper's hyperparameter table.
96: {model: {dropout: 0.2, encoder_layers: 2, decoder_layers: 2}}
192: {model: {dropout: 0.2, encoder_layers: 2, decoder_layers: 2}}
336: {model: {dropout: 0.2, encoder_layers: 2, decoder_layers: 2}}
720: {model: {dropout: 0.2, encoder_layers: 2, decoder_layers: 2}}
