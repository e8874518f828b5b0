format_version: 4
title: Noise schedules
settings:
  preset: paper
  # Half the paper's width, and a short run. Without these two lines, the study is the paper's size.
  model: {width: 64, feedforward: 256, joint: false}
  training: {epochs: 3, steps_per_epoch: 100, batch_size: 128, learning_rate: 0.002}
  evaluation: {samples: 30, windows: 32}
train:
  - data.dataset: [etth1, exchange]
    training.seed: [0, 1, 2]
    schedule: &varied
      linear: {diffusion: {schedule: linear, beta_end: 0.02}}
      quadratic: {diffusion: {schedule: quadratic, beta_end: 0.02}}
      cosine: {diffusion: {schedule: cosine}}
      sigmoid: {diffusion: {schedule: sigmoid, beta_end: 0.02}}
  - data.dataset: [ettm1, weather]
    schedule: *varied
tables:
  table:
    measure: drift
    rows: [dataset, schedule]
    values: [mse_full, mse_early, gain, drift, drift_low, drift_high, drifts, steps_saved]
figures:
  figure: {measure: drift, x: schedule, y: [gain, drift], lines: dataset}
quoted:
  source: its comparison of schedules, at T = 1000
  values: |
    dataset, horizon, schedule, mse_full_quoted, mse_early_quoted
    ETTm1, 192, linear, 0.345, 0.331
    Weather, 192, linear, 0.203, 0.198
    Exchange, 192, linear, 0.199, 0.175
    ETTm1, 192, quadratic, 0.363, 0.334
    Weather, 192, quadratic, 0.205, 0.200
    Exchange, 192, quadratic, 0.284, 0.172
    ETTm1, 192, cosine, 0.348, 0.332
    Weather, 192, cosine, 0.201, 0.198
    Exchange, 192, cosine, 0.258, 0.174
