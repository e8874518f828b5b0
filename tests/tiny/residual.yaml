# The method of examples/two_stages.py, which trains in a second.
data: {horizon: 12, context: 24}
model: {network: residual, options: {hidden: 8}, samples: 8}
pilot: {windows: 5, samples: 4}
training: {epochs: 2, steps_per_epoch: 10, batch_size: 16, learning_rate: 0.01}
evaluation: {samples: 10, teraflops: 0.00002}
runtime: {precision: float32, threads: 1}
