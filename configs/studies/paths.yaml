format_version: 4
title: Sums of the prior's paths, beside Gaussian copulas
settings: {reading: {id_column: id, time_column: ds, all_numbers: true}}
files:
  epf_np:
    {path: fev/epf_np.parquet, season: 24, test_steps: 240, settings: {data.horizon: 24,
     reading.targets: [target]}}
  ETT_1H:
    {path: fev/ETT_1H.parquet, season: 24, test_steps: 1680, settings: {data.horizon: 168}}
  ETT_1D:
    {path: fev/ETT_1D.parquet, season: 7, test_steps: 280, settings: {data.horizon: 28}}
  jena_weather_1H:
    {path: fev/jena_weather_1H.parquet, season: 24, test_steps: 240, settings: {data.horizon: 24}}
  hospital:
    {path: fev/hospital.parquet, season: 12, test_steps: 48, settings: {data.horizon: 12}}
  uci_air_quality_1H:
    {path: fev/uci_air_quality_1H.parquet, season: 24, test_steps: 1680, settings: {data.horizon: 168,
     reading.targets: ["CO(GT)", "C6H6(GT)", "NOx(GT)", "NO2(GT)"]}}
  ercot_1D:
    {path: fev/ercot_1D.parquet, season: 7, test_steps: 280, settings: {data.horizon: 28}}
  ercot_1W:
    {path: fev/ercot_1W.parquet, season: 1, test_steps: 130, settings: {data.horizon: 13}}
  favorita_transactions_1D:
    {path: fev/favorita_transactions_1D.parquet, season: 7, test_steps: 280, settings: {data.horizon: 28,
     reading.targets: [transactions]}}
  bizitobs_l2c_1H:
    {path: fev/bizitobs_l2c_1H.parquet, season: 24, test_steps: 240, settings: {data.horizon: 24}}
  fred_md_2025_macro:
    {path: fev/fred_md_2025.parquet, season: 1, test_steps: 120, settings: {data.horizon: 12}}
  fred_qd_2025_macro:
    {path: fev/fred_qd_2025.parquet, season: 1, test_steps: 80, settings: {data.horizon: 8}}
methods:
  pretrained: {pretrained: true}
tables:
  table:
    measure: path_sums
    rows: [dataset]
    values: &copulas [over_copula_of_0.8, over_copula_of_0.9, over_copula_of_0.95]
  ratios: {measure: path_sums, rows: [method], values: *copulas, mean: geometric}
