format_version: 4
title: Intervals that track their misses
settings:
  evaluation.stride: 1
  evaluation.samples: 40
train:
  - data.dataset: &present [etth1, etth2, ettm1, weather, exchange]
  - data.dataset: *present
    data.horizon: [336]
    training.max_steps: [1600]
tables:
  table: {measure: tracked, rows: [horizon, dataset], across: intervals, values: [coverage_90, crps]}
figures:
  figure: {measure: tracked, x: dataset, y: [coverage_90], lines: intervals, panels: horizon}
