"""The effects of covariates, estimated inside each row's own context. Nothing here has weights."""
