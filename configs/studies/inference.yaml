format_version: 4
title: Inference time and steps saved
timed: true
settings:
  preset: paper
  evaluation.teraflops: 0.4
  evaluation.mean: centre
train:
  - data.dataset: [etth1, ettm1, weather, exchange]
score:
  evaluation.sampler: [full, early, calibrated]
tables:
  table:
    rows: [dataset, sampler]
    values: [seconds_per_window, network_calls, steps_saved]
  rivals:
    rows: [dataset]
    values: [CSDI, TMDM, D3U, NsDiff, CNDiff]
figures:
  figure: {x: dataset, y: [seconds_per_window, steps_saved], lines: sampler}
quoted:
  source: seconds for one window of 100 samples at horizon 192, on its own hardware
  values: |
    dataset, sampler, steps_saved_quoted, seconds_per_window_quoted, CSDI_quoted, TMDM_quoted, D3U_quoted, NsDiff_quoted, CNDiff_quoted
    ETTh1, early, 0.55, 0.109, 4.874, 1.141, 0.172, 0.067, 0.425
    ETTm1, early, 0.55, 0.106, 4.892, 1.141, 0.170, 0.081, 0.313
    Weather, early, 0.35, 0.085, 15.412, 1.125, 0.251, 0.078, 0.263
    Exchange, early, 0.55, 0.079, 6.020, 1.137, 0.170, 0.070, 0.275
    Electricity, early, 0.45, 0.916, 199.882, 2.905, 1.770, 0.122, 1.864
    Traffic, early, 0.40, 2.280, 635.500, 5.266, 2.507, 1.238, 4.890
