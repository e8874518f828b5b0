# What replaces the default preset's values, where the user has not, when a run starts from a prior.
model:
  dropout: 0
  linear_blend: false
  shrinkage: false
diffusion:
  p: 0.5
training:
  batch_size: 128
  learning_rate: 0.0005
  weight_decay: 0
  clip_norm: 1
  lead_decay: 0
