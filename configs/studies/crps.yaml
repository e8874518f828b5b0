format_version: 4
title: CRPS of the diffusion forecasters
# These are the authors' sizes, for GPUs. On a CPU, add `--budget cpu` and choose data sets.
settings:
  evaluation: {stride: 1, samples: 100}
train:
  - data.dataset: [etth1, ettm1, weather, electricity, exchange, traffic]
    model:
      CSDI: {preset: csdi}
      TMDM: {preset: tmdm}
      D3U: {preset: d3u}
      NsDiff: {preset: nsdiff}
      CNDiff: {preset: cndiff}
      paper: {preset: paper, evaluation.sampler: full}
      flow: {preset: flow}
      default: {preset: default, evaluation.mean: centre}
tables:
  table:
    measure: [scores, speed]
    rows: [dataset, model]
    values: [crps, mse, coverage_90, network_calls, samples, forecast_seconds, windows]
figures:
  figure: {x: model, y: [crps, coverage_90], panels: dataset}
quoted:
  source: its table of CRPS
  values: |
    dataset, horizon, model, crps_quoted
    ETTh1, 96, CSDI, 0.555
    ETTh1, 96, TMDM, 0.385
    ETTh1, 96, D3U, 0.314
    ETTh1, 96, NsDiff, 0.347
    ETTh1, 96, CNDiff, 0.421
    ETTh1, 96, paper, 0.303
    ETTm1, 96, CSDI, 0.359
    ETTm1, 96, TMDM, 0.348
    ETTm1, 96, D3U, 0.270
    ETTm1, 96, NsDiff, 0.320
    ETTm1, 96, CNDiff, 0.341
    ETTm1, 96, paper, 0.278
    Weather, 96, CSDI, 0.137
    Weather, 96, TMDM, 0.202
    Weather, 96, D3U, 0.170
    Weather, 96, NsDiff, 0.212
    Weather, 96, CNDiff, 0.219
    Weather, 96, paper, 0.150
    Electricity, 96, CSDI, 0.257
    Electricity, 96, TMDM, 0.463
    Electricity, 96, D3U, 0.174
    Electricity, 96, NsDiff, 0.287
    Electricity, 96, CNDiff, 0.213
    Electricity, 96, paper, 0.176
    Exchange, 96, CSDI, 0.582
    Exchange, 96, TMDM, 0.228
    Exchange, 96, D3U, 0.219
    Exchange, 96, NsDiff, 0.218
    Exchange, 96, CNDiff, 0.197
    Exchange, 96, paper, 0.178
    Traffic, 96, TMDM, 0.557
    Traffic, 96, D3U, 0.199
    Traffic, 96, NsDiff, 0.363
    Traffic, 96, CNDiff, 0.300
    Traffic, 96, paper, 0.205
