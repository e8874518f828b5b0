format_version: 1
title: Main results by data set and horizon
settings:
  evaluation.stride: 1
train:
  - data.dataset: &present [etth1, etth2, ettm1, weather, exchange]
    training.seed: [0, 1, 2]
  - data.dataset: *present
    data.horizon: [192, 336, 720]
    evaluation.samples: [20]
  - data.dataset: *present
    preset: [paper]
    training.max_steps: [500]
tables:
  table:
    rows: [preset, horizon, dataset]
    values: [mse, mae, crps, coverage_50, coverage_90, CNDiff_MSE]
  ratios:
    rows: [preset, horizon]
    values: [mse, mae]
    ratio: true
figures:
  figure: {x: horizon, y: [mse], lines: preset, panels: dataset}
quoted:
  source: its full results
  values: |
    dataset, horizon, mse_quoted, mae_quoted, CNDiff_MSE_quoted
    ETTh1, 96, 0.365, 0.392, 0.416
    ETTh1, 192, 0.418, 0.422, 0.450
    ETTh1, 336, 0.452, 0.433, 0.472
    ETTh1, 720, 0.468, 0.457, 0.477
    ETTh2, 96, 0.286, 0.330, 0.301
    ETTh2, 192, 0.358, 0.378, 0.364
    ETTh2, 336, 0.386, 0.402, 0.406
    ETTh2, 720, 0.405, 0.425, 0.460
    ETTm1, 96, 0.289, 0.324, 0.328
    ETTm1, 192, 0.333, 0.351, 0.754
    ETTm1, 336, 0.381, 0.383, 0.439
    ETTm1, 720, 0.428, 0.413, 0.432
    ETTm2, 96, 0.167, 0.242, 0.225
    ETTm2, 192, 0.233, 0.288, 0.252
    ETTm2, 336, 0.282, 0.325, 0.284
    ETTm2, 720, 0.372, 0.381, 0.397
    Weather, 96, 0.152, 0.185, 0.261
    Weather, 192, 0.195, 0.226, 0.337
    Weather, 336, 0.248, 0.272, 0.263
    Weather, 720, 0.322, 0.333, 0.355
    Electricity, 96, 0.139, 0.222, 0.136
    Electricity, 192, 0.154, 0.236, 0.157
    Electricity, 336, 0.171, 0.253, 0.174
    Electricity, 720, 0.207, 0.286, 0.200
    Exchange, 96, 0.078, 0.198, 0.081
    Exchange, 192, 0.156, 0.288, 0.175
    Exchange, 336, 0.319, 0.414, 0.351
    Exchange, 720, 0.789, 0.683, 0.978
    Traffic, 96, 0.397, 0.242, 0.562
    Traffic, 192, 0.416, 0.247, 0.566
    Traffic, 336, 0.424, 0.249, 0.589
    Traffic, 720, 0.454, 0.268, 0.630
