# The authors' sizes for this data set, at any horizon.
96: {model: {decoder_layers: 2}, training: {batch_windows: 4}}
