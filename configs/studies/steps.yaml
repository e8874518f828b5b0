format_version: 4
title: The number of diffusion steps T
settings:
  preset: paper
  # Half the paper's width, and a short run. Without these two lines, the study is the paper's size.
  model: {width: 64, feedforward: 256, joint: false}
  training: {epochs: 3, steps_per_epoch: 100, batch_size: 128, learning_rate: 0.002}
  evaluation: {samples: 30, windows: 32}
train:
  - data.dataset: [etth1, exchange]
    training.seed: [0, 1, 2]
    T: &varied
      "20": {diffusion: {steps: 20, beta_end: 0.5}}
      "50": {diffusion: {steps: 50, beta_end: 0.3}}
      "100": {diffusion: {steps: 100, beta_end: 0.1}}
      "1000": {diffusion: {schedule: linear, beta_end: 0.02}}
  - data.dataset: [ettm1, weather]
    T: *varied
tables:
  table:
    measure: drift
    rows: [dataset, T]
    values: [mse_full, mse_early, gain, drift, drift_low, drift_high, drifts, steps_saved]
figures:
  figure: {measure: drift, x: T, y: [gain, drift], lines: dataset, log_x: true}
quoted:
  source: its comparison of schedules, for the linear one
  values: |
    dataset, horizon, T, mse_full_quoted, mse_early_quoted
    ETTm1, 192, 20, 0.353, 0.331
    ETTm1, 192, 50, 0.350, 0.333
    ETTm1, 192, 100, 0.363, 0.327
    ETTm1, 192, 1000, 0.345, 0.331
    Weather, 192, 20, 0.201, 0.200
    Weather, 192, 50, 0.214, 0.200
    Weather, 192, 100, 0.201, 0.198
    Weather, 192, 1000, 0.203, 0.198
    Exchange, 192, 20, 0.274, 0.183
    Exchange, 192, 50, 0.178, 0.168
    Exchange, 192, 100, 0.200, 0.167
    Exchange, 192, 1000, 0.199, 0.175
