format_version: 4
title: Early stopping and Bernoulli sampling
settings:
  preset: paper
  # Half the paper's width, and a short run. Without these two lines, the study is the paper's size.
  model: {width: 64, feedforward: 256, joint: false}
  training: {epochs: 3, steps_per_epoch: 100, batch_size: 128, learning_rate: 0.002}
  evaluation: {samples: 30, windows: 32}
train:
  - data.dataset: [etth1, exchange]
    training.seed: [0, 1, 2]
    Bernoulli: &varied {without: {diffusion.p: null}, with: {}}
  - data.dataset: [ettm1, weather]
    Bernoulli: *varied
score:
  evaluation.sampler: [full, early]
tables:
  table: {rows: [dataset, sampler, Bernoulli], values: [mse, corrected_mse, mae, crps]}
figures:
  figure: {x: Bernoulli, y: [corrected_mse, crps], lines: sampler, panels: dataset}
quoted:
  source: its ablation, whose best row equals ETTm1 at horizon 192
  values: |
    dataset, sampler, Bernoulli, mse_quoted, mae_quoted, crps_quoted
    ETTm1, full, without, 0.450, 0.420, 0.322
    ETTm1, full, with, 0.412, 0.398, 0.306
    ETTm1, early, without, 0.339, 0.358, 0.309
    ETTm1, early, with, 0.333, 0.357, 0.335
