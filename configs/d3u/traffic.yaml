# The authors' sizes for this data set, at any horizon.
96: {model: {options: {point_width: 256}}, training: {batch_windows: 16}}
