format_version: 4
title: CRPS and coverage of each sampler
settings:
  evaluation.samples: 50
  evaluation.windows: 24
  evaluation.mean: centre
train:
  - {preset: [default], data.dataset: [etth1, exchange]}
  - {preset: [paper], data.dataset: [etth1, exchange], training.seed: [0, 1, 2]}
  - {preset: [paper], data.dataset: [ettm1, weather]}
score:
  evaluation.sampler: [full, early, calibrated]
tables:
  table:
    rows: [preset, dataset, sampler]
    values: [mse, crps, coverage_50, coverage_90, windows]
  rivals:
    rows: [dataset]
    values: [CSDI, TMDM, D3U, NsDiff, CNDiff]
figures:
  figure: {x: dataset, y: [crps, coverage_90], lines: sampler, panels: preset}
quoted:
  source: its table of CRPS
  values: |
    dataset, horizon, sampler, crps_quoted, CSDI_quoted, TMDM_quoted, D3U_quoted, NsDiff_quoted, CNDiff_quoted
    ETTh1, 96, full, 0.303, 0.555, 0.385, 0.314, 0.347, 0.421
    ETTh1, 96, early, 0.306,,,,,
    ETTm1, 96, full, 0.278, 0.359, 0.348, 0.270, 0.320, 0.341
    ETTm1, 96, early, 0.307,,,,,
    Weather, 96, full, 0.150, 0.137, 0.202, 0.170, 0.212, 0.219
    Weather, 96, early, 0.161,,,,,
    Electricity, 96, full, 0.176, 0.257, 0.463, 0.174, 0.287, 0.213
    Electricity, 96, early, 0.209,,,,,
    Exchange, 96, full, 0.178, 0.582, 0.228, 0.219, 0.218, 0.197
    Exchange, 96, early, 0.183,,,,,
    Traffic, 96, full, 0.205, , 0.557, 0.199, 0.363, 0.300
    Traffic, 96, early, 0.236,,,,,
