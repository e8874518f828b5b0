format_version: 4
title: The gain from stopping early, split into drift and sampling noise
settings:
  preset: paper
  evaluation: {samples: 30, windows: 48}
train:
  - {data.dataset: [etth1, exchange], training.seed: [0, 1, 2]}
  - {data.dataset: [ettm1, weather]}
tables:
  table:
    measure: drift
    rows: [dataset]
    values: [gain, noise, drift, drift_low, drift_high, drifts, control_gain]
  steps:
    measure: drift
    rows: [dataset]
    values: [t_delta, control_t_delta, steps_saved, mse_full, mse_early, corrected_mse_full, corrected_mse_early]
figures:
  figure: {measure: by_step, x: t, y: [mse, corrected_mse], panels: dataset}
