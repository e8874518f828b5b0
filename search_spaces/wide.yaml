# Also the context, the patch, the prior, the network's size, the learning rate and each schedule's
# own range of noise. null leaves a choice to the data. Each network's contexts are swept: they err
# in different ways, which is what an ensemble needs.
model.prior: [none, synthetic-3]
data.context:
  by: model.prior
  cases:
    synthetic-3: {sweep: [null, 720]}
    none: {sweep: [512, null, 336, 720, 96]}
model.patch: {by: model.prior, cases: {none: [null, 24, 48, 96]}}
model.weekly: {by: model.prior, cases: {none: [false, true]}}
model.encoder_layers: {by: model.prior, cases: {none: {low: 1, high: 3}}}
model.decoder_layers: {by: model.prior, cases: {none: {low: 1, high: 2}}}
model.width: {by: model.prior, cases: {none: [32, 64, 128]}}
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
