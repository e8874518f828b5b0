# A fit from the shipped prior that takes a few seconds.
data: {horizon: 12, context: 24}
model: {prior: synthetic-3}
pilot: {windows: 5, samples: 4}
training: {epochs: 2, steps_per_epoch: 10, batch_size: 16}
evaluation: {samples: 10, teraflops: 0.00002}
runtime: {precision: float32, threads: 1}
