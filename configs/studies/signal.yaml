format_version: 4
title: Signal decay, loss per timestep and candidate error
settings:
  preset: paper
  # Half the paper's width, and a short run. Without these two lines, the study is the paper's size.
  model: {width: 64, feedforward: 256, joint: false}
  training: {epochs: 3, steps_per_epoch: 100, batch_size: 128, learning_rate: 0.002}
  evaluation: {samples: 8, windows: 12}
train:
  - data.dataset: [etth1, exchange]
    training.seed: [0, 1, 2]
    schedule: &varied
      linear: {diffusion: {schedule: linear, beta_end: 0.02}}
      quadratic: {diffusion: {schedule: quadratic, beta_end: 0.02}}
      cosine: {diffusion: {schedule: cosine}}
      sigmoid: {diffusion: {schedule: sigmoid, beta_end: 0.02}}
  - data.dataset: [ettm1, weather]
    schedule: *varied
tables:
  table: {measure: by_step, rows: [dataset, t], across: schedule, values: [signal, loss, candidate_mse]}
figures:
  figure: {measure: by_step, x: t, y: [signal, loss, candidate_mse, corrected_mse], lines: schedule, panels: dataset}
