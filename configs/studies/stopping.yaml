format_version: 4
title: Sensitivity to the stopping step
settings:
  preset: paper
  data.dataset: exchange
  data.horizon: 192
  evaluation.sampler: early
  evaluation.samples: 30
  evaluation.stride: 25
tables:
  table: {measure: by_step, rows: [dataset, t], values: [mse, candidate_mse, t_delta]}
figures:
  figure: {measure: by_step, x: t, y: [mse], panels: dataset}
