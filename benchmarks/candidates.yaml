# The candidates for the portfolio of search_spaces/wide.yaml. A name ends with its context.
default: {}
patch-336: {<<: &scratch {model.prior: none, training.max_steps: 800}, data.context: 336}
patch-512: {<<: *scratch, data.context: 512}
coarse-720: {<<: *scratch, data.context: 720, model.patch: 96}
narrow-96:
  <<: &narrow {<<: *scratch, model.width: 32, model.feedforward: 64, training.learning_rate: 0.004}
  data.context: 96
narrow-336: {<<: *narrow, data.context: 336}
narrow-720: {<<: *narrow, data.context: 720}
weekly-512: {<<: *narrow, data.context: 512, model.weekly: true}
squared-336: {<<: *narrow, data.context: 336, training.loss: mse, training.lead_decay: 0.0}
flow-192:
  <<: &flow
    <<: *narrow
    model.network: flow
    model.linear_blend: false
    diffusion.process: flow
    diffusion.prediction: velocity
    diffusion.p: null
    diffusion.method: dpm
    diffusion.spacing: snr
    diffusion.sampling_steps: 10
  data.context: 192
flow-512: {<<: *flow, data.context: 512}
prior-720: {<<: &prior {model.prior: synthetic-3, training.max_steps: 300}, data.context: 720}
prior-2048: {<<: *prior, data.context: 2048}
