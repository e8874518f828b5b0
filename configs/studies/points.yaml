format_version: 4
title: Point errors of the diffusion forecasters and seven deterministic networks
# These are the authors' sizes, for GPUs. On a CPU, add `--budget cpu` and choose data sets.
# The baselines need the `peers` extra.
settings:
  evaluation: {stride: 1, samples: 100}
train:
  - data.dataset: [etth1, etth2, ettm1, ettm2, weather, electricity, exchange, traffic]
    data.horizon: [96, 192, 336, 720]
    model:
      CSDI: {preset: csdi}
      TMDM: {preset: tmdm}
      D3U: {preset: d3u}
      NsDiff: {preset: nsdiff}
      CNDiff: {preset: cndiff}
      paper: {preset: paper}
      flow: {preset: flow}
      default: {preset: default, evaluation.mean: centre}
baselines: [iTransformer, PatchTST, DLinear, TimesNet, TiDE, TimeMixer, TimeXer]
baseline_settings: {preset: default, data.context: 192, evaluation.mean: centre}
tables:
  table:
    measure: [baselines, scores]
    rows: [dataset, horizon, model]
    values: [mse, mae, windows]
figures:
  figure: {x: model, y: [mse], panels: dataset}
