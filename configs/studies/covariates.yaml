format_version: 4
title: Demand with and without its weather and calendar
files:
  Victoria:
    path: covariates/vic_electricity.csv.gz
    settings:
      data.horizon: 48
      reading: {targets: [Demand], known: [Temperature, Holiday]}
  Bike sharing:
    path: covariates/bike_sharing.csv.gz
    settings:
      data.horizon: 24
      reading: {targets: [users], known: [holiday, workingday, weather, temp, hum, windspeed]}
methods:
  with covariates: {pretrained: true}
  without: {pretrained: true, covariates: false}
tables:
  table: {measure: rolling, rows: [dataset, method], values: [mae, coverage_90, windows]}
figures:
  figure: {measure: rolling, x: method, y: [mae], panels: dataset}
