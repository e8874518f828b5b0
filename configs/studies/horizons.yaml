format_version: 4
title: Main results at the longer horizons
settings:
  training.max_steps: 1600
  evaluation.stride: 1
  evaluation.samples: 20
train:
  - data.dataset: [etth1, etth2, ettm1, weather, exchange]
    data.horizon: [192, 336, 720]
tables:
  table:
    rows: [dataset, horizon]
    values: [mse, mae, coverage_90, CNDiff_MSE]
  ratios:
    rows: [horizon]
    values: [mse, mae]
    ratio: true
figures:
  figure: {x: horizon, y: [mse], panels: dataset}
quoted:
  source: its full results
  values: |
    dataset, horizon, mse_quoted, mae_quoted, CNDiff_MSE_quoted
    ETTh1, 192, 0.418, 0.422, 0.450
    ETTh1, 336, 0.452, 0.433, 0.472
    ETTh1, 720, 0.468, 0.457, 0.477
    ETTh2, 192, 0.358, 0.378, 0.364
    ETTh2, 336, 0.386, 0.402, 0.406
    ETTh2, 720, 0.405, 0.425, 0.460
    ETTm1, 192, 0.333, 0.351, 0.754
    ETTm1, 336, 0.381, 0.383, 0.439
    ETTm1, 720, 0.428, 0.413, 0.432
    ETTm2, 192, 0.233, 0.288, 0.252
    ETTm2, 336, 0.282, 0.325, 0.284
    ETTm2, 720, 0.372, 0.381, 0.397
    Weather, 192, 0.195, 0.226, 0.337
    Weather, 336, 0.248, 0.272, 0.263
    Weather, 720, 0.322, 0.333, 0.355
    Electricity, 192, 0.154, 0.236, 0.157
    Electricity, 336, 0.171, 0.253, 0.174
    Electricity, 720, 0.207, 0.286, 0.200
    Exchange, 192, 0.156, 0.288, 0.175
    Exchange, 336, 0.319, 0.414, 0.351
    Exchange, 720, 0.789, 0.683, 0.978
    Traffic, 192, 0.416, 0.247, 0.566
    Traffic, 336, 0.424, 0.249, 0.589
    Traffic, 720, 0.454, 0.268, 0.630
