format_version: 4
title: Day-ahead electricity prices over the last 728 days
settings:
  data.horizon: 24
  reading: {targets: [price], known: [forecast_1, forecast_2]}
files:
  NP: {path: prices/np.csv.gz, test_steps: 17472}
  PJM: {path: prices/pjm.csv.gz, test_steps: 17472}
  DE: {path: prices/de.csv.gz, test_steps: 17472}
methods:
  fitted once: {}
  fitted once, tracked: {track: true}
  updated every 28 days, tracked: {update_every: 672, track: true}
tables:
  table: {measure: rolling, rows: [method, dataset], values: [mae, LEAR_MAE, DNN_MAE, coverage_90]}
  ratios: {measure: rolling, rows: [method], values: [mae], ratio: true, against: [LEAR, DNN]}
figures:
  figure: {measure: rolling, x: dataset, y: [mae, coverage_90], lines: method}
quoted:
  author: Lago et al.
  source: the published forecasts of their LEAR and DNN ensembles, which are refitted daily
  values: |
    dataset, LEAR_MAE_quoted, DNN_MAE_quoted
    NP, 1.738, 1.683
    PJM, 3.013, 2.862
    DE, 3.609, 3.413
