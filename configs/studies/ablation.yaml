format_version: 4
title: The default preset without each of its additions
settings:
  training.max_steps: 400
  training.steps_per_epoch: 134
  training.validation_rows: 6000
  evaluation.stride: 7
  evaluation.samples: 40
train:
  - data.dataset: [etth1, weather]
    without:
      nothing: {}
      series embedding: {model.series_embedding: false}
      seasonal profile: {model.seasonal_profile: false}
      profile gain: {model.profile_gain: false}
      clock embedding: {model.clock_embedding: false}
      scale embedding: {model.scale_embedding: false}
      preconditioning: {model.precondition: false}
      quantile head: {model.quantile_head: false, model.quantiles: direct}
      linear blend: {model.linear_blend: false}
      lead decay: {training.lead_decay: 0}
      weight averaging: {training.averaging: 0}
  - data.dataset: [exchange]
    without:
      nothing: {}
      shrinkage: {model.shrinkage: false}
  - data.dataset: [etth1]  # averaging can only matter where an early epoch is kept
    training.seed: [0, 1, 2]
    without:
      nothing, full run: &full
        {training.max_steps: null, training.steps_per_epoch: null, training.validation_rows: null}
      weight averaging, full run: {<<: *full, training.averaging: 0}
tables:
  table: {measure: validation, rows: [without], across: dataset, values: [mse, crps]}
  test: {rows: [without], across: dataset, values: [mse, crps]}
figures:
  figure: {measure: validation, x: without, y: [mse, crps], panels: dataset}
