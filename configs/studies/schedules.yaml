format_version: 4
title: Noise schedules
settings:
  preset: paper
  data.dataset: etth1
  evaluation.sampler: early
  evaluation.samples: 30
  evaluation.stride: 29
train:
  - schedule:
      linear: {diffusion: {schedule: linear, beta_end: 0.02}}
      quadratic: {diffusion: {schedule: quadratic, beta_end: 0.02}}
      cosine: {diffusion: {schedule: cosine}}
      sigmoid: {diffusion: {schedule: sigmoid, beta_end: 0.02}}
score:
  evaluation.sampler: [full, early]
tables:
  table: {rows: [dataset, schedule], across: sampler, values: [mse]}
figures:
  figure: {measure: history, x: epoch, y: [pilot_mse], lines: sampler, panels: schedule}
quoted:
  source: its comparison of schedules, at T = 1000
  values: |
    dataset, horizon, schedule, sampler, mse_quoted
    ETTm1, 192, linear, full, 0.345
    ETTm1, 192, linear, early, 0.331
    Weather, 192, linear, full, 0.203
    Weather, 192, linear, early, 0.198
    Exchange, 192, linear, full, 0.199
    Exchange, 192, linear, early, 0.175
    ETTm1, 192, quadratic, full, 0.363
    ETTm1, 192, quadratic, early, 0.334
    Weather, 192, quadratic, full, 0.205
    Weather, 192, quadratic, early, 0.200
    Exchange, 192, quadratic, full, 0.284
    Exchange, 192, quadratic, early, 0.172
    ETTm1, 192, cosine, full, 0.348
    ETTm1, 192, cosine, early, 0.332
    Weather, 192, cosine, full, 0.201
    Weather, 192, cosine, early, 0.198
    Exchange, 192, cosine, full, 0.258
    Exchange, 192, cosine, early, 0.174
