format_version: 4
title: Sensitivity to the Bernoulli probability p
settings:
  preset: paper
  # Half the paper's width, and a short run. Without these two lines, the study is the paper's size.
  model: {width: 64, feedforward: 256, joint: false}
  training: {epochs: 3, steps_per_epoch: 100, batch_size: 128, learning_rate: 0.002}
  evaluation: {sampler: early, samples: 30, windows: 32}
train:
  - data.dataset: [etth1, exchange]
    training.seed: [0, 1, 2]
    diffusion.p: &varied [0.7, 0.9, 0.99]
  - data.dataset: [ettm1, weather]
    diffusion.p: *varied
tables:
  table: {rows: [dataset, p], values: [mse, corrected_mse, mae, t_delta]}
figures:
  figure: {x: p, y: [corrected_mse], panels: dataset}
quoted:
  source: its sensitivity to p
  values: |
    dataset, horizon, p, mse_quoted
    ETTm1, 192, 0.7, 0.363
    ETTm1, 192, 0.8, 0.336
    ETTm1, 192, 0.85, 0.344
    ETTm1, 192, 0.9, 0.333
    ETTm1, 192, 0.95, 0.358
    ETTm1, 192, 0.99, 0.336
    Weather, 192, 0.7, 0.206
    Weather, 192, 0.8, 0.203
    Weather, 192, 0.85, 0.205
    Weather, 192, 0.9, 0.205
    Weather, 192, 0.95, 0.206
    Weather, 192, 0.99, 0.205
    Exchange, 192, 0.7, 0.185
    Exchange, 192, 0.8, 0.171
    Exchange, 192, 0.85, 0.175
    Exchange, 192, 0.9, 0.171
    Exchange, 192, 0.95, 0.176
    Exchange, 192, 0.99, 0.182
