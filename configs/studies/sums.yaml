format_version: 4
title: Sums of sample paths, over the series and over the horizon
settings:
  evaluation.stride: 29
train:
  - data.dataset: [etth1, etth2]
  - data.dataset: [ettm1]
    evaluation.stride: [115]
tables:
  table: {measure: sums, rows: [dataset, sum_over], values: [crps, coverage_50, coverage_90, energy]}
figures:
  figure: {measure: sums, x: dataset, y: [coverage_90], lines: sum_over}
