format_version: 4
title: Main results at horizon 96
settings:
  evaluation.stride: 1
train:
  - data.dataset: [etth1, etth2, ettm1, weather, exchange]
    training.seed: [0, 1, 2]
tables:
  table:
    rows: [dataset]
    values: [mse, mae, crps, coverage_50, coverage_90, CNDiff_MSE]
  ratios:
    rows: [preset]
    values: [mse, mae]
    ratio: true
figures:
  figure: {x: dataset, y: [mse, mae], lines: preset}
quoted:
  source: its full results
  values: |
    dataset, horizon, mse_quoted, mae_quoted, CNDiff_MSE_quoted
    ETTh1, 96, 0.365, 0.392, 0.416
    ETTh2, 96, 0.286, 0.330, 0.301
    ETTm1, 96, 0.289, 0.324, 0.328
    ETTm2, 96, 0.167, 0.242, 0.225
    Weather, 96, 0.152, 0.185, 0.261
    Electricity, 96, 0.139, 0.222, 0.136
    Exchange, 96, 0.078, 0.198, 0.081
    Traffic, 96, 0.397, 0.242, 0.562
