# Also the context, the patch, the prior, the network's size, the learning rate and each schedule's
# own range of noise. null leaves a choice to the data. A network of width 128 would leave no room
# for the default within the usual cost limit.
portfolio:  # as `python -m benchmarks portfolio` chooses it
  - {model.prior: synthetic-3, data.context: 2048, training.max_steps: 300}
  - {model.prior: none, data.context: 336, training.max_steps: 800}
  - model.prior: none
    data.context: 336
    model.width: 32
    model.feedforward: 64
    training.max_steps: 800
    training.learning_rate: 0.004
    training.loss: mse
    training.lead_decay: 0.0
  - {model.prior: synthetic-3, data.context: 720, training.max_steps: 300}
  - {model.prior: none, data.context: 720, model.patch: 96, training.max_steps: 800}
model.prior: [none, synthetic-3]
data.context:
  by: model.prior
  cases:
    synthetic-3: [null, 720, 2048]
    none: [null, 96, 336, 512, 720]
model.patch: {by: model.prior, cases: {none: [null, 24, 48, 96]}}
model.weekly: {by: model.prior, cases: {none: [false, true]}}
model.encoder_layers: {by: model.prior, cases: {none: {low: 1, high: 3}}}
model.decoder_layers: {by: model.prior, cases: {none: {low: 1, high: 2}}}
model.width: {by: model.prior, cases: {none: [32, 64]}}
model.feedforward: {by: model.prior, cases: {none: [64, 128, 256]}}
model.dropout: {by: model.prior, cases: {none: {low: 0.0, high: 0.4}}}
training.learning_rate:
  by: model.prior
  cases:
    none: {low: 0.0005, high: 0.005, log: true}
    synthetic-3: {low: 0.0002, high: 0.002, log: true}
diffusion.p: {low: 0.7, high: 0.99}
diffusion.schedule: [linear, quadratic, cosine, sigmoid]
diffusion.beta_end:
  by: diffusion.schedule
  cases:  # the cosine schedule has no β range
    linear: {low: 0.02, high: 0.2, log: true}
    quadratic: {low: 0.02, high: 0.4, log: true}
    sigmoid: {low: 0.02, high: 0.2, log: true}
pilot.first_step: [40]  # so that a poor trial can be stopped after 80 steps
