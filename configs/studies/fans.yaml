format_version: 2
title: Forecast fans
settings:
  preset: paper
  training: {batch_size: 448, longest_epoch: 400}  # a budget for two cores
  training.max_steps: 500
train:
  - data.dataset: [etth1, weather]
score:
  evaluation.sampler: [full, early, calibrated]
tables:
  table: {measure: fans, rows: [dataset, sampler], values: [width_90, coverage_90]}
figures:
  figure: {measure: fans, lines: sampler, panels: dataset}
