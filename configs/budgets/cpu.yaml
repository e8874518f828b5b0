format_version: 4
note: >-
  Budget: every model but flow and the default is narrowed or cut short, to take at most about
  ten minutes of one core. That is no verdict on a published model.
settings:
  evaluation: {stride: null, windows: 40}
models:
  csdi:
    data.context: 96
    model: {width: 32, heads: 2, feedforward: 32, decoder_layers: 2, dropout: 0.0, samples: 8}
    model.options.most_series: 8
    diffusion.sampling_steps: 16
    training: {batch_windows: 4, steps_per_epoch: 1200, epochs: 3, learning_rate: 0.003}
    evaluation.samples: 24
  tmdm:
    model: {width: 64, heads: 2, feedforward: 128, samples: 16, options.hidden: 64}
    diffusion.sampling_steps: 50
    training: &short {steps_per_epoch: 200, epochs: 6, learning_rate: 0.002, decay: cosine}
    evaluation.samples: 50
  d3u:
    model: {width: 64, heads: 2, feedforward: 64, samples: 16, options.point_width: 64}
    training: {<<: *short, batch_size: 256, steps_per_epoch: 400, epochs: 9, learning_rate: 0.001}
    evaluation.samples: 50
  nsdiff:
    model: {width: 64, heads: 2, feedforward: 128, samples: 16}
    training: {<<: *short, learning_rate: 0.001}
    evaluation.samples: 50
  cndiff:
    model: {width: 64, heads: 2, samples: 8}
    diffusion.sampling_steps: 25
    training: {<<: *short, batch_size: 448, steps_per_epoch: 400, epochs: 9, learning_rate: 0.001}
    evaluation.samples: 50
  paper:
    training: {batch_windows: null, steps_per_epoch: 130, epochs: 4}
    evaluation.samples: 50
  DLinear: &baseline {training: {batch_size: 128, max_steps: 1000}}
  PatchTST: {training: {batch_size: 128, max_steps: 400}}
  TiDE: *baseline
  iTransformer: {training: {batch_size: 224, max_steps: 300}}
  TimeXer: {training: {batch_size: 112, max_steps: 200}}
  TimeMixer: {training: {batch_size: 56, max_steps: 400}}
  TimesNet:
    model.options: {hidden_size: 16, conv_hidden_size: 16}
    training: {batch_size: 16, max_steps: 240}
