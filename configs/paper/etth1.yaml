# ETTh1 by horizon, quoted from the paper's hyperparameter table.
96: {model: {dropout: 0.4, encoder_layers: 2, decoder_layers: 2}}
192: {model: {dropout: 0.4, encoder_layers: 2, decoder_layers: 3}}
336: {model: {dropout: 0.4, encoder_layers: 2, decoder_layers: 3}}
720: {model: {dropout: 0.4, encoder_layers: 2, decoder_layers: 4}}
