format_version: 4
title: Tasks of fev-bench, on their last windows
settings: {reading: {id_column: id, time_column: ds, all_numbers: true}}
files:
  epf_de:
    {path: fev/epf_de.parquet, season: 24, test_steps: 480, settings: {data.horizon: 24,
     reading.targets: [target],
     reading.known: ["PV+Wind Forecast", "Ampirion Load Forecast"]}}
  epf_np:
    {path: fev/epf_np.parquet, season: 24, test_steps: 480, settings: {data.horizon: 24,
     reading.targets: [target],
     reading.known: ["Grid load forecast", "Wind power forecast"]}}
  epf_pjm:
    {path: fev/epf_pjm.parquet, season: 24, test_steps: 480, settings: {data.horizon: 24,
     reading.targets: [target],
     reading.known: ["Zonal COMED load foecast", "System load forecast"]}}
  ETT_1H:
    {path: fev/ETT_1H.parquet, season: 24, test_steps: 3360, settings: {data.horizon: 168}}
  ETT_1D:
    {path: fev/ETT_1D.parquet, season: 7, test_steps: 560, settings: {data.horizon: 28}}
  ETT_1W:
    {path: fev/ETT_1W.parquet, season: 1, test_steps: 65, settings: {data.horizon: 13}}
  jena_weather_10T:
    {path: fev/jena_weather_10T.parquet, season: 144, test_steps: 2880, settings: {data.horizon: 144}}
  jena_weather_1H:
    {path: fev/jena_weather_1H.parquet, season: 24, test_steps: 480, settings: {data.horizon: 24}}
  jena_weather_1D:
    {path: fev/jena_weather_1D.parquet, season: 1, test_steps: 308, settings: {data.horizon: 28}}
  hospital:
    {path: fev/hospital.parquet, season: 12, test_steps: 48, settings: {data.horizon: 12,
     reading.targets: [target]}}
  uci_air_quality_1H:
    {path: fev/uci_air_quality_1H.parquet, season: 24, test_steps: 3360, settings: {data.horizon: 168,
     reading.known: [T, RH, AH]}}
  uci_air_quality_1D:
    {path: fev/uci_air_quality_1D.parquet, season: 7, test_steps: 308, settings: {data.horizon: 28,
     reading.known: [T, RH, AH]}}
  walmart:
    {path: fev/walmart.parquet, season: 1, test_steps: 39, settings: {data.horizon: 39,
     reading.targets: [target],
     reading.known: [MarkDown2, Unemployment, MarkDown4, Fuel_Price, MarkDown1, Temperature, MarkDown5, MarkDown3, CPI, IsHoliday],
     reading.static: [Store, Dept, Type, Size]}}
  ercot_1H:
    {path: fev/ercot_1H.parquet, season: 24, test_steps: 3360, settings: {data.horizon: 168,
     reading.targets: [target]}}
  ercot_1D:
    {path: fev/ercot_1D.parquet, season: 7, test_steps: 560, settings: {data.horizon: 28,
     reading.targets: [target]}}
  ercot_1W:
    {path: fev/ercot_1W.parquet, season: 1, test_steps: 260, settings: {data.horizon: 13,
     reading.targets: [target]}}
  ercot_1M:
    {path: fev/ercot_1M.parquet, season: 12, test_steps: 180, settings: {data.horizon: 12,
     reading.targets: [target]}}
  favorita_transactions_1D:
    {path: fev/favorita_transactions_1D.parquet, season: 7, test_steps: 280, settings: {data.horizon: 28,
     reading.targets: [transactions],
     reading.known: [holiday],
     reading.observed: [oil_price],
     reading.static: [store_nbr, city, state, type, cluster]}}
  favorita_transactions_1W:
    {path: fev/favorita_transactions_1W.parquet, season: 1, test_steps: 130, settings: {data.horizon: 13,
     reading.targets: [transactions],
     reading.observed: [oil_price],
     reading.static: [store_nbr, city, state, type, cluster]}}
  favorita_transactions_1M:
    {path: fev/favorita_transactions_1M.parquet, season: 12, test_steps: 24, settings: {data.horizon: 12,
     reading.targets: [transactions],
     reading.observed: [oil_price],
     reading.static: [store_nbr, city, state, type, cluster]}}
  bizitobs_l2c_5T:
    {path: fev/bizitobs_l2c_5T.parquet, season: 288, test_steps: 5760, settings: {data.horizon: 288}}
  bizitobs_l2c_1H:
    {path: fev/bizitobs_l2c_1H.parquet, season: 24, test_steps: 480, settings: {data.horizon: 24}}
  fred_md_2025_cee:
    {path: fev/fred_md_2025.parquet, season: 1, test_steps: 240, settings: {data.horizon: 12,
     reading.targets: [PAYEMS, CPIAUCSL, FEDFUNDS],
     reading.observed: [PPICMM, NONBORRES, TOTRESNS, M2REAL]}}
  fred_md_2025_macro:
    {path: fev/fred_md_2025.parquet, season: 1, test_steps: 240, settings: {data.horizon: 12}}
  fred_qd_2025_cee:
    {path: fev/fred_qd_2025.parquet, season: 1, test_steps: 160, settings: {data.horizon: 8,
     reading.targets: [PAYEMS, CPIAUCSL, FEDFUNDS],
     reading.observed: [PPICMM, NONBORRES, TOTRESNS, M2REAL]}}
  fred_qd_2025_macro:
    {path: fev/fred_qd_2025.parquet, season: 1, test_steps: 160, settings: {data.horizon: 8}}
methods:
  fit: {}
  pretrained: {pretrained: true}
  related: {pretrained: true, settings: {reading.related: true}}
  plain: {pretrained: true, covariates: false}
tables:
  table: {measure: windows, rows: [method, dataset], values: [sql, Chronos-2_SQL, coverage_80]}
  ratios: &ratios
    measure: windows
    rows: [method]
    values: [sql]
    ratio: true
    against: [Chronos-2, TiRex-2, Chronos-Bolt]
  known:
    <<: *ratios
    only:
      dataset: [epf_de, epf_np, epf_pjm, uci_air_quality_1H, uci_air_quality_1D,
                walmart, favorita_transactions_1D]
  several:
    <<: *ratios
    only:
      dataset: [ETT_1H, ETT_1D, ETT_1W, jena_weather_10T, jena_weather_1H, jena_weather_1D,
                uci_air_quality_1H, uci_air_quality_1D, bizitobs_l2c_5T, bizitobs_l2c_1H,
                fred_md_2025_cee, fred_md_2025_macro, fred_qd_2025_cee, fred_qd_2025_macro]
  coverage: {measure: windows, rows: [method], values: [coverage_80, above_0.99, above_0.999]}
quoted:
  author: others
  source: the results of fev-bench in autogluon/fev
  values: |
    dataset, Chronos-2_SQL_quoted, TiRex-2_SQL_quoted, Chronos-Bolt_SQL_quoted
    epf_de, 0.4911, 0.4880, 1.0208
    epf_np, 0.6581, 0.6120, 0.9711
    epf_pjm, 0.3816, 0.3749, 0.4217
    ETT_1H, 0.8830, 0.8650, 0.9436
    ETT_1D, 1.1316, 1.1218, 1.1322
    ETT_1W, 2.3201, 2.2922, 2.2795
    jena_weather_10T, 0.3543, 0.3776, 0.4178
    jena_weather_1H, 0.3530, 0.3539, 0.3669
    jena_weather_1D, 1.1113, 1.1078, 1.0750
    hospital, 0.6861, 0.6842, 0.6968
    uci_air_quality_1H, 0.7983, 0.8321, 0.8990
    uci_air_quality_1D, 1.0461, 1.1149, 1.0920
    walmart, 0.6478, 0.7922, 0.7740
    ercot_1H, 1.0291, 1.1243, 1.1379
    ercot_1D, 0.8692, 0.8050, 0.9165
    ercot_1W, 0.9664, 0.9449, 0.9613
    ercot_1M, 0.7549, 0.7894, 0.7730
    favorita_transactions_1D, 0.6846, 0.9526, 0.9750
    favorita_transactions_1W, 1.2279, 1.3386, 1.4283
    favorita_transactions_1M, 0.9426, 1.0992, 1.3585
    bizitobs_l2c_5T, 0.4108, 0.6591, 0.7570
    bizitobs_l2c_1H, 0.3010, 0.3433, 0.3420
    fred_md_2025_cee, 3.4682, 3.2862, 4.4904
    fred_md_2025_macro, 5.6802, 5.3059, 5.8418
    fred_qd_2025_cee, 2.1920, 1.6360, 2.3655
    fred_qd_2025_macro, 3.5367, 3.3697, 3.6544
