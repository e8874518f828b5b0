format_version: 4
title: Sampling budget M
settings:
  preset: paper
  evaluation: {samples: 8, windows: 12}
train:
  - {data.dataset: [etth1, exchange], training.seed: [0, 1, 2]}
  - {data.dataset: [ettm1, weather]}
score:
  diffusion.sampling_steps: [10, 20, 50, 200]
  pilot: {small: {pilot: {bounded: false, windows: 4, samples: 4}}}
tables:
  table:
    measure: drift
    rows: [dataset, sampling_steps]
    values: [mse_full, mse_early, corrected_mse_full, corrected_mse_early, gain, drift, drifts]
figures:
  figure:
    {measure: drift, x: sampling_steps, y: [gain, drift], lines: dataset, log_x: true}
quoted:
  source: ETTm1 at horizon 192
  values: |
    dataset, sampling_steps, mse_full_quoted, mse_early_quoted
    ETTm1, 10, 0.395, 0.346
    ETTm1, 20, 0.424, 0.346
    ETTm1, 50, 0.475, 0.347
    ETTm1, 100, 0.516, 0.350
    ETTm1, 200, 0.556, 0.350
    ETTm1, 1000, 0.644, 0.354
