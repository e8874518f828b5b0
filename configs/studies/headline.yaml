format_version: 3
title: The paper's method on every test window
settings:
  preset: paper
  data.dataset: etth1
  evaluation.stride: 1
  evaluation.samples: 10
score:
  evaluation.sampler: [full, early, calibrated]
tables:
  table:
    rows: [dataset, sampler]
    values: [mse, mae, coverage_90, t_delta, windows, samples]
figures:
  figure: {x: sampler, y: [mse, coverage_90]}
quoted:
  source: its full results
  values: |
    dataset, horizon, sampler, mse_quoted, mae_quoted
    ETTh1, 96, early, 0.365, 0.392
