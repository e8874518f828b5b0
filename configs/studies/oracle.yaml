format_version: 4
title: Label-free against oracle pilot scores
settings:
  preset: paper
  evaluation: {sampler: early, samples: 8, windows: 32}
train:
  - {data.dataset: [etth1, exchange], training.seed: [0, 1, 2]}
  - {data.dataset: [ettm1, weather]}
score:
  pilot.score: [train_error, validation_error, mean]
  pilot.bounded: [false]
  pilot.windows: [16]
  pilot.samples: [8]
tables:
  table: {rows: [dataset, score], values: [t_delta, mse, corrected_mse]}
figures:
  figure: {x: score, y: [t_delta, corrected_mse], panels: dataset}
quoted:
  source: its comparison of scores
  values: |
    dataset, horizon, score, t_delta_quoted, mse_quoted
    ETTm1, 192, train_error, 350, 0.333
    ETTm1, 192, validation_error, 350, 0.333
    ETTm1, 192, mean, 350, 0.333
    Weather, 192, train_error, 400, 0.206
    Weather, 192, validation_error, 350, 0.206
    Weather, 192, mean, 350, 0.206
    Exchange, 192, train_error, 600, 0.173
    Exchange, 192, validation_error, 600, 0.173
    Exchange, 192, mean, 550, 0.172
