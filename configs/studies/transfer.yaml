format_version: 4
title: Whether stopping early and Bernoulli timesteps help other methods
# These are the authors' sizes, for GPUs. On a CPU, add `--budget cpu` and choose data sets.
settings:
  evaluation: {samples: 30, windows: 128}
train:
  - data.dataset: &sets [etth1, ettm1, weather, exchange]
    model:
      CSDI: {preset: csdi}
      TMDM: {preset: tmdm}
      D3U: {preset: d3u}
      NsDiff: {preset: nsdiff}
      CNDiff: {preset: cndiff}
      paper: {preset: paper}
      flow: {preset: flow}
    timesteps: {its own: {}}
  - data.dataset: *sets
    model: {D3U: {preset: d3u}, CNDiff: {preset: cndiff}}
    timesteps: {Bernoulli: {diffusion.p: 0.9}}
tables:
  table:
    measure: drift
    rows: [dataset, model]
    only: {timesteps: its own}
    values: [t_delta, steps_saved, gain, noise, drift, drift_low, drift_high, drifts]
  timesteps:
    measure: drift
    rows: [dataset, model, timesteps]
    only: {model: [D3U, CNDiff]}
    values: [t_delta, mse_full, mse_early, corrected_mse_full, corrected_mse_early]
figures:
  figure: {measure: drift, x: model, y: [gain], lines: timesteps, panels: dataset}
