format_version: 4
title: Competition sets, on the last horizon of each series
settings: {reading.layout: rows, reading.header_row: 0}
files:
  m3_monthly:
    {path: sets/m3_monthly.csv.gz, frequency: MS, season: 12, settings: {data.horizon: 18}}
  m3_quarterly:
    {path: sets/m3_quarterly.csv.gz, frequency: QS, season: 4, settings: {data.horizon: 8}}
  m3_yearly:
    {path: sets/m3_yearly.csv.gz, frequency: YS, season: 1, settings: {data.horizon: 6}}
  tourism_monthly:
    {path: sets/tourism_monthly.csv.gz, frequency: MS, season: 12, settings: {data.horizon: 24}}
  hospital:
    {path: sets/hospital.csv.gz, frequency: MS, season: 12, settings: {data.horizon: 12},
     start: '2000-01-01'}
  car_parts:
    {path: sets/car_parts.csv.gz, frequency: MS, season: 12, settings: {data.horizon: 12},
     start: '1998-01-01'}
  nn5_daily:
    {path: sets/nn5_daily.csv.gz, frequency: D, season: 1, settings: {data.horizon: 56},
     start: '1996-03-18'}
  m4_hourly:
    {path: sets/m4_hourly.csv.gz, frequency: h, season: 24, settings: {data.horizon: 48}}
methods:
  fit: {}
  pretrained: {pretrained: true}
tables:
  table:
    measure: last_horizon
    rows: [method, dataset]
    values: [mase, AutoETS_MASE, TiRex_MASE, wql, TiRex_WQL, coverage_80]
  ratios:
    measure: last_horizon
    rows: [method]
    values: [mase, wql]
    ratio: true
    against: [AutoETS, TiRex]
figures:
  figure: {measure: last_horizon, x: dataset, y: [mase, coverage_80], lines: method}
quoted:
  author: others
  source: the Chronos benchmark's results in autogluon/fev, and GIFT-Eval for M4
  values: |
    dataset, AutoETS_MASE_quoted, AutoETS_WQL_quoted, TiRex_MASE_quoted, TiRex_WQL_quoted
    m3_monthly, 0.863, 0.0931, 0.831, 0.0899
    m3_quarterly, 1.144, 0.0703, 1.154, 0.0699
    m3_yearly, 2.695, 0.1294, 2.710, 0.1264
    tourism_monthly, 1.531, 0.1002, 1.449, 0.0749
    hospital, 0.770, 0.0532, 0.763, 0.0519
    car_parts, 1.220, 1.340, 0.839, 0.9915
    nn5_daily, 1.039, 0.2642, 0.548, 0.1429
    m4_hourly, 1.610, 0.0696, 0.722, 0.0202
