format_version: 4
title: Signal decay, loss per timestep and candidate error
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
tables:
  table: {measure: by_step, rows: [dataset, t], across: schedule, values: [signal, loss, candidate_mse]}
figures:
  figure: {measure: by_step, x: t, y: [signal, loss, candidate_mse], lines: schedule}
