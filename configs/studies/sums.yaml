format_version: 2
title: Coverage of the horizon's sum by sample paths
settings:
  data.dataset: etth1
  evaluation.stride: 23
score:
  evaluation.sampler: [full, early, calibrated]
tables:
  table: {measure: sums, rows: [dataset, sampler], values: [coverage_50, coverage_90, windows]}
figures:
  figure: {measure: sums, x: sampler, y: [coverage_90]}
