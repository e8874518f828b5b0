format_version: 4
title: Sampling budget M
timed: true
settings:
  preset: paper
  data.dataset: etth1
  evaluation.samples: 8
  evaluation.stride: 199
score:
  diffusion.sampling_steps: [10, 20, 50, 100, 200, 1000]
  evaluation.sampler: [full, early]
tables:
  table: {rows: [dataset, sampling_steps], across: sampler, values: [mse, seconds]}
figures:
  figure: {x: sampling_steps, y: [mse, seconds], lines: sampler, log_x: true}
quoted:
  source: ETTm1 at horizon 192, with its own hardware and number of windows
  values: |
    sampling_steps, sampler, mse_quoted, seconds_quoted
    10, full, 0.395, 68
    20, full, 0.424, 133
    50, full, 0.475, 288
    100, full, 0.516, 563
    200, full, 0.556, 1059
    1000, full, 0.644, 5188
    10, early, 0.346, 59
    20, early, 0.346, 58
    50, early, 0.347, 241
    100, early, 0.350, 269
    200, early, 0.350, 516
    1000, early, 0.354, 2840
