format_version: 4
title: Five minutes of search beside a fit, on six tasks of fev-bench
settings: {reading: {id_column: id, time_column: ds, all_numbers: true}}
files:
  epf_de:
    {path: fev/epf_de.parquet, season: 24, test_steps: 480, settings: {data.horizon: 24,
     reading.targets: [target],
     reading.known: ["PV+Wind Forecast", "Ampirion Load Forecast"]}}
  ETT_1D:
    {path: fev/ETT_1D.parquet, season: 7, test_steps: 560, settings: {data.horizon: 28}}
  hospital:
    {path: fev/hospital.parquet, season: 12, test_steps: 48, settings: {data.horizon: 12,
     reading.targets: [target]}}
  ercot_1D:
    {path: fev/ercot_1D.parquet, season: 7, test_steps: 560, settings: {data.horizon: 28,
     reading.targets: [target]}}
  bizitobs_l2c_1H:
    {path: fev/bizitobs_l2c_1H.parquet, season: 24, test_steps: 480, settings: {data.horizon: 24}}
  fred_md_2025_macro:
    {path: fev/fred_md_2025.parquet, season: 1, test_steps: 240, settings: {data.horizon: 12}}
methods:
  fit: {}
  tune: {tune: 5m}
tables:
  table: {measure: windows, rows: [dataset], across: method, values: [sql, coverage_80]}
