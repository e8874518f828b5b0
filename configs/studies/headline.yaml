format_version: 4
title: The paper preset at horizon 96
settings:
  preset: paper
  evaluation.stride: 1
train:
  - data.dataset: [etth1, etth2, exchange]
  - data.dataset: [ettm1]
    evaluation.stride: [5]
  - data.dataset: [weather]
    evaluation.stride: [11]
tables:
  table:
    rows: [dataset]
    values: [mse, mae, t_delta, training_steps, windows]
  ratios:
    rows: [preset]
    values: [mse, mae]
    ratio: true
figures:
  figure: {x: dataset, y: [mse, mae]}
quoted:
  source: its full results
  values: |
    dataset, horizon, mse_quoted, mae_quoted
    ETTh1, 96, 0.365, 0.392
    ETTh2, 96, 0.286, 0.330
    ETTm1, 96, 0.289, 0.324
    ETTm2, 96, 0.167, 0.242
    Weather, 96, 0.152, 0.185
    Electricity, 96, 0.139, 0.222
    Exchange, 96, 0.078, 0.198
    Traffic, 96, 0.397, 0.242
