format_version: 4
title: Forecast fans
settings:
  preset: paper
train:
  - data.dataset: [etth1, weather]
score:
  evaluation.sampler: [full, early, calibrated]
tables:
  table: {measure: fans, rows: [dataset, sampler], values: [width_90, coverage_90]}
figures:
  figure: {measure: fans, lines: sampler, panels: dataset}
