format_version: 4
title: Global against per-instance stopping
settings:
  preset: paper
  data.dataset: exchange
  data.horizon: 192
  evaluation.sampler: early
  evaluation.samples: 30
  evaluation.stride: 25
score:
  stopping:
    global: {evaluation.sampler: early}
    per instance: {evaluation.sampler: instance}
tables:
  table: {rows: [dataset, stopping], values: [mse, mae, network_calls]}
figures:
  figure: {x: stopping, y: [mse, mae], panels: dataset}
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
