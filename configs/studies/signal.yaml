format_version: 3
title: Signal decay, loss per timestep and candidate error
settings:
  preset: paper
  data.dataset: exchange
  data.horizon: 192
  training.batch_size: 128
  training.max_steps: 200
  training.steps_per_epoch: 50
  evaluation.sampler: early
  evaluation.samples: 16
  evaluation.stride: 25
train:
  - schedule:  # and T
      linear 1000: {diffusion: {schedule: linear, steps: 1000, beta_end: 0.02}}
      quadratic 1000: {diffusion: {schedule: quadratic, steps: 1000, beta_end: 0.02}}
      cosine 1000: {diffusion: {schedule: cosine, steps: 1000}}
      sigmoid 1000: {diffusion: {schedule: sigmoid, steps: 1000, beta_end: 0.02}}
tables:
  table: {measure: by_step, rows: [dataset, t], across: schedule, values: [signal, loss, candidate_mse]}
figures:
  figure: {measure: by_step, x: t, y: [signal, loss, candidate_mse], lines: schedule}
