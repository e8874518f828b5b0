format_version: 3
title: Noise schedules and diffusion steps T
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
      linear 20: {diffusion: {schedule: linear, steps: 20, beta_end: 0.5}}
      linear 50: {diffusion: {schedule: linear, steps: 50, beta_end: 0.3}}
      linear 100: {diffusion: {schedule: linear, steps: 100, beta_end: 0.1}}
      linear 1000: {diffusion: {schedule: linear, steps: 1000, beta_end: 0.02}}
      quadratic 20: {diffusion: {schedule: quadratic, steps: 20, beta_end: 0.6}}
      quadratic 50: {diffusion: {schedule: quadratic, steps: 50, beta_end: 0.5}}
      quadratic 100: {diffusion: {schedule: quadratic, steps: 100, beta_end: 0.2}}
      quadratic 1000: {diffusion: {schedule: quadratic, steps: 1000, beta_end: 0.02}}
      cosine 20: {diffusion: {schedule: cosine, steps: 20}}
      cosine 50: {diffusion: {schedule: cosine, steps: 50}}
      cosine 100: {diffusion: {schedule: cosine, steps: 100}}
      cosine 1000: {diffusion: {schedule: cosine, steps: 1000}}
      sigmoid 1000: {diffusion: {schedule: sigmoid, steps: 1000, beta_end: 0.02}}
score:
  evaluation.sampler: [full, early]
tables:
  table: {rows: [dataset, schedule], across: sampler, values: [mse]}
figures:
  figure: {measure: history, x: epoch, y: [pilot_mse], lines: sampler, panels: schedule}
quoted:
  source: its comparison of schedules
  values: |
    dataset, horizon, schedule, sampler, mse_quoted
    ETTm1, 192, linear 20, full, 0.353
    ETTm1, 192, linear 20, early, 0.331
    Weather, 192, linear 20, full, 0.201
    Weather, 192, linear 20, early, 0.200
    Exchange, 192, linear 20, full, 0.274
    Exchange, 192, linear 20, early, 0.183
    ETTm1, 192, linear 50, full, 0.350
    ETTm1, 192, linear 50, early, 0.333
    Weather, 192, linear 50, full, 0.214
    Weather, 192, linear 50, early, 0.200
    Exchange, 192, linear 50, full, 0.178
    Exchange, 192, linear 50, early, 0.168
    ETTm1, 192, linear 100, full, 0.363
    ETTm1, 192, linear 100, early, 0.327
    Weather, 192, linear 100, full, 0.201
    Weather, 192, linear 100, early, 0.198
    Exchange, 192, linear 100, full, 0.200
    Exchange, 192, linear 100, early, 0.167
    ETTm1, 192, linear 1000, full, 0.345
    ETTm1, 192, linear 1000, early, 0.331
    Weather, 192, linear 1000, full, 0.203
    Weather, 192, linear 1000, early, 0.198
    Exchange, 192, linear 1000, full, 0.199
    Exchange, 192, linear 1000, early, 0.175
    ETTm1, 192, quadratic 20, full, 0.354
    ETTm1, 192, quadratic 20, early, 0.332
    Weather, 192, quadratic 20, full, 0.204
    Weather, 192, quadratic 20, early, 0.198
    Exchange, 192, quadratic 20, full, 0.247
    Exchange, 192, quadratic 20, early, 0.172
    ETTm1, 192, quadratic 50, full, 0.357
    ETTm1, 192, quadratic 50, early, 0.329
    Weather, 192, quadratic 50, full, 0.206
    Weather, 192, quadratic 50, early, 0.199
    Exchange, 192, quadratic 50, full, 0.198
    Exchange, 192, quadratic 50, early, 0.168
    ETTm1, 192, quadratic 100, full, 0.349
    ETTm1, 192, quadratic 100, early, 0.33
    Weather, 192, quadratic 100, full, 0.206
    Weather, 192, quadratic 100, early, 0.198
    Exchange, 192, quadratic 100, full, 0.258
    Exchange, 192, quadratic 100, early, 0.174
    ETTm1, 192, quadratic 1000, full, 0.363
    ETTm1, 192, quadratic 1000, early, 0.334
    Weather, 192, quadratic 1000, full, 0.205
    Weather, 192, quadratic 1000, early, 0.200
    Exchange, 192, quadratic 1000, full, 0.284
    Exchange, 192, quadratic 1000, early, 0.172
    ETTm1, 192, cosine 20, full, 0.349
    ETTm1, 192, cosine 20, early, 0.332
    Weather, 192, cosine 20, full, 0.202
    Weather, 192, cosine 20, early, 0.199
    Exchange, 192, cosine 20, full, 0.210
    Exchange, 192, cosine 20, early, 0.178
    ETTm1, 192, cosine 50, full, 0.361
    ETTm1, 192, cosine 50, early, 0.334
    Weather, 192, cosine 50, full, 0.200
    Weather, 192, cosine 50, early, 0.198
    Exchange, 192, cosine 50, full, 0.203
    Exchange, 192, cosine 50, early, 0.175
    ETTm1, 192, cosine 100, full, 0.360
    ETTm1, 192, cosine 100, early, 0.335
    Weather, 192, cosine 100, full, 0.208
    Weather, 192, cosine 100, early, 0.201
    Exchange, 192, cosine 100, full, 0.233
    Exchange, 192, cosine 100, early, 0.176
    ETTm1, 192, cosine 1000, full, 0.348
    ETTm1, 192, cosine 1000, early, 0.332
    Weather, 192, cosine 1000, full, 0.201
    Weather, 192, cosine 1000, early, 0.198
    Exchange, 192, cosine 1000, full, 0.258
    Exchange, 192, cosine 1000, early, 0.174
