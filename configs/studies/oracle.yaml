format_version: 4
title: Label-free against oracle pilot scores
settings:
  preset: paper
  data.dataset: exchange
  data.horizon: 192
  evaluation.sampler: early
  evaluation.samples: 30
  evaluation.stride: 25
score:
  pilot.score: [train_error, validation_error, mean]
  pilot.bounded: [false]
  pilot.windows: [16]
  pilot.samples: [8]
tables:
  table: {rows: [dataset, score], values: [t_delta, mse]}
figures:
  figure: {x: score, y: [t_delta, mse], panels: dataset}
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
