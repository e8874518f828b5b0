format_version: 4
title: Early stopping and Bernoulli sampling
settings:
  preset: paper
  data.dataset: etth1
  evaluation.samples: 30
  evaluation.stride: 29
train:
  - Bernoulli: {without: {diffusion.p: null}, with: {}}
score:
  evaluation.sampler: [full, early]
tables:
  table: {rows: [dataset, sampler, Bernoulli], values: [mse, mae, crps]}
figures:
  figure: {x: Bernoulli, y: [mse, crps], lines: sampler}
quoted:
  source: its ablation, whose best row equals ETTm1 at horizon 192
  values: |
    sampler, Bernoulli, mse_quoted, mae_quoted, crps_quoted
    full, without, 0.450, 0.420, 0.322
    full, with, 0.412, 0.398, 0.306
    early, without, 0.339, 0.358, 0.309
    early, with, 0.333, 0.357, 0.335
