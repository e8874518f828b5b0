format_version: 4
title: Sensitivity to the Bernoulli probability p
settings:
  preset: paper
  data.dataset: etth1
  evaluation.sampler: early
  evaluation.samples: 30
  evaluation.stride: 29
train:
  - diffusion.p: [0.7, 0.9, 0.99]
tables:
  table: {rows: [dataset, p], values: [mse, mae, t_delta]}
figures:
  figure: {x: p, y: [mse], panels: dataset}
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
