format_version: 4
title: Global against per-instance stopping
settings:
  preset: paper
  evaluation: {samples: 30, windows: 24}
train:
  - {data.dataset: [etth1, exchange], training.seed: [0, 1, 2]}
  - {data.dataset: [ettm1, weather]}
score:
  stopping:
    global: {evaluation.sampler: early}
    per instance: {evaluation.sampler: instance}
tables:
  table: {rows: [dataset, stopping], values: [mse, corrected_mse, mae, network_calls]}
figures:
  figure: {x: stopping, y: [corrected_mse, mae], panels: dataset}
quoted:
  source: its comparison of global and instance-level stopping
  values: |
    dataset, horizon, stopping, mse_quoted, mae_quoted
    ETTm1, 192, global, 0.333, 0.357
    ETTm1, 192, per instance, 0.334, 0.358
    Weather, 192, global, 0.206, 0.234
    Weather, 192, per instance, 0.206, 0.233
    Exchange, 192, global, 0.172, 0.295
    Exchange, 192, per instance, 0.172, 0.296
