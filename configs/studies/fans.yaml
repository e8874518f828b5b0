format_version: 3
title: Forecast fans
settings:
  preset: paper
train:
  - data.dataset: [etth1]
  - data.dataset: [weather]
    training.max_steps: [500]  # a budget for two cores
    training.batch_size: [448]
    training.longest_epoch: [400]
score:
  evaluation.sampler: [full, early, calibrated]
tables:
  table: {measure: fans, rows: [dataset, sampler], values: [width_90, coverage_90]}
figures:
  figure: {measure: fans, lines: sampler, panels: dataset}
