# The authors' sizes for this data set, at any horizon.
96: {model: {width: 256, feedforward: 256, options: {point_width: 256}}}
